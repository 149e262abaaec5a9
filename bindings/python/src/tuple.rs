//! Python's tuples as keys, in the engine's tuple encoding.

use hashkv::ErrorKind;
use hashkv::tuple::{self, Element, MAX_DEPTH};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyFloat, PyInt, PyString, PyTuple};
use pyo3::{IntoPyObjectExt, intern};

use crate::arguments::{Bytes, wrong_type};
use crate::value::to_bytes;
use crate::{error, package, shutdown};

/// Encode a tuple as a key. Such keys sort element by element, and are in FoundationDB's tuple encoding.
///
/// An element is None, a bool, int, float, bytes, str or UUID, or a tuple of those.
#[pyfunction]
#[pyo3(signature = (elements, /))]
pub fn pack<'py>(elements: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyBytes>> {
    let py = elements.py();
    shutdown::protect_thread();
    let elements = elements.cast::<PyTuple>().map_err(|_| wrong_type("a tuple", elements))?;
    let key = tuple::pack(&to_elements(elements, 0)?).map_err(|failure| error::from_engine(py, &failure))?;
    to_bytes(py, &key)
}

/// Decode a key that `pack` made. Raises InvalidArgumentError for any other bytes.
#[pyfunction]
#[pyo3(signature = (key, /))]
pub fn unpack<'py>(py: Python<'py>, key: Bytes) -> PyResult<Bound<'py, PyTuple>> {
    to_tuple(py, tuple::unpack(&key).map_err(|failure| error::from_engine(py, &failure))?)
}

fn to_elements(objects: &Bound<'_, PyTuple>, depth: usize) -> PyResult<Vec<Element>> {
    // The engine has the same limit, but this recursion comes first and could overflow the stack.
    if depth > MAX_DEPTH {
        return Err(error::new(objects.py(), ErrorKind::TooLarge, format!("tuples can nest at most {MAX_DEPTH} deep")));
    }
    objects.iter().map(|object| to_element(&object, depth)).collect()
}

fn to_element(object: &Bound<'_, PyAny>, depth: usize) -> PyResult<Element> {
    let py = object.py();
    Ok(if object.is_none() {
        Element::Null
    } else if object.is_instance_of::<PyString>() {
        Element::Text(object.extract()?)
    } else if object.is_instance_of::<PyBool>() {
        Element::Bool(object.extract()?)
    } else if object.is_instance_of::<PyInt>() {
        to_integer(object)?
    } else if object.is_instance_of::<PyFloat>() {
        Element::Double(object.extract()?)
    } else if let Ok(bytes) = object.cast::<PyBytes>() {
        Element::Bytes(bytes.as_bytes().to_vec())
    } else if let Ok(nested) = object.cast::<PyTuple>() {
        Element::Tuple(to_elements(nested, depth + 1)?)
    } else if object.is_instance(&package::get(py, "UUID")?)? {
        Element::Uuid(object.getattr(intern!(py, "bytes"))?.extract()?)
    } else {
        return Err(wrong_type("None, bool, int, float, bytes, str, UUID or tuple as an element of a key", object));
    })
}

fn to_integer(number: &Bound<'_, PyAny>) -> PyResult<Element> {
    if let Ok(small) = number.extract::<i64>() {
        return Ok(small.into());
    }
    let py = number.py();
    let absolute = number.abs()?;
    let bits: usize = absolute.call_method0(intern!(py, "bit_length"))?.extract()?;
    let magnitude = absolute.call_method1(intern!(py, "to_bytes"), (bits.div_ceil(8), "big"))?.extract()?;
    Ok(Element::BigInt { is_negative: number.lt(0)?, magnitude })
}

fn to_tuple(py: Python<'_>, elements: Vec<Element>) -> PyResult<Bound<'_, PyTuple>> {
    PyTuple::new(py, elements.into_iter().map(|element| to_object(py, element)).collect::<PyResult<Vec<_>>>()?)
}

fn to_object(py: Python<'_>, element: Element) -> PyResult<Bound<'_, PyAny>> {
    match element {
        Element::Null => Ok(py.None().into_bound(py)),
        Element::Bytes(bytes) => Ok(to_bytes(py, &bytes)?.into_any()),
        Element::Text(text) => text.into_bound_py_any(py),
        Element::Tuple(elements) => Ok(to_tuple(py, elements)?.into_any()),
        Element::Int(number) => match i64::try_from(number) {
            // The stable ABI needs several calls to convert 128 bits.
            Ok(small) => small.into_bound_py_any(py),
            Err(_) => number.into_bound_py_any(py),
        },
        Element::BigInt { is_negative, magnitude } => {
            let arguments = (to_bytes(py, &magnitude)?, "big");
            let absolute = py.get_type::<PyInt>().call_method1(intern!(py, "from_bytes"), arguments)?;
            if is_negative { absolute.neg() } else { Ok(absolute) }
        }
        Element::Float(number) => f64::from(number).into_bound_py_any(py),
        Element::Double(number) => number.into_bound_py_any(py),
        Element::Bool(is_true) => is_true.into_bound_py_any(py),
        // The first argument of `UUID` is `hex`, and the second is `bytes`.
        Element::Uuid(bytes) => package::get(py, "UUID")?.call1((py.None(), to_bytes(py, &bytes)?)),
        other => Err(error::new(py, ErrorKind::InvalidArgument, format!("Python has no type for {other:?}"))),
    }
}
