/* Y = A X for a CSR matrix A and blocks X and Y whose rows are contiguous.

   SciPy adds each term to Y in memory. Keeping a panel of the row's sums in registers is four times faster.
   products.py checks the arguments, and uses SciPy where this module could not be compiled. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define FOR_THIS_PROCESSOR __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define FOR_THIS_PROCESSOR
#endif

#define PANELS(real, width)                                                   \
    for (; column + width <= columns; column += width) {                      \
        real sums[width] = {0};                                               \
        for (int32_t entry = indptr[row]; entry < indptr[row + 1]; entry++) { \
            const real value = data[entry];                                   \
            const real *x = X + indices[entry] * stride + column;             \
            _Pragma("omp simd") for (int j = 0; j < width; j++)               \
                sums[j] += value * x[j];                                      \
        }                                                                     \
        for (int j = 0; j < width; j++)                                       \
            Y[row * columns + column + j] = sums[j];                          \
    }

#define PRODUCT(real)                                                                          \
    FOR_THIS_PROCESSOR static void real##_product(                                             \
        Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t stride, const int32_t *indptr,         \
        const int32_t *indices, const real *data, const real *restrict X, real *restrict Y) {  \
        for (Py_ssize_t row = 0; row < rows; row++) {                                          \
            Py_ssize_t column = 0;                                                             \
            PANELS(real, 16) PANELS(real, 8) PANELS(real, 4) PANELS(real, 2) PANELS(real, 1)   \
        }                                                                                      \
    }

PRODUCT(float)
PRODUCT(double)

static PyObject *multiply(PyObject *module, PyObject *arguments) {
    Py_buffer indptr, indices, data, X, Y;
    PyObject *block;
    if (!PyArg_ParseTuple(arguments, "y*y*y*Ow*", &indptr, &indices, &data, &block, &Y))
        return NULL;
    int failed = PyObject_GetBuffer(block, &X, PyBUF_STRIDES);
    if (!failed) {
        Py_ssize_t rows = indptr.len / 4 - 1, columns = X.shape[1], stride = X.strides[0] / X.itemsize;
        Py_BEGIN_ALLOW_THREADS
        if (X.itemsize == sizeof(float))
            float_product(rows, columns, stride, indptr.buf, indices.buf, data.buf, X.buf, Y.buf);
        else
            double_product(rows, columns, stride, indptr.buf, indices.buf, data.buf, X.buf, Y.buf);
        Py_END_ALLOW_THREADS
        PyBuffer_Release(&X);
    }
    PyBuffer_Release(&indptr);
    PyBuffer_Release(&indices);
    PyBuffer_Release(&data);
    PyBuffer_Release(&Y);
    return failed ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef functions[] = {{"multiply", multiply, METH_VARARGS, "(indptr, indices, data, X, Y)"}, {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_csr", NULL, 0, functions};

PyMODINIT_FUNC PyInit__csr(void) { return PyModule_Create(&definition); }
