//! Keys and passphrases as Python passes them, and the calls that change a store's key.

use std::path::PathBuf;

use hashkv::{ErrorKind, Options};
use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;
use zeroize::Zeroizing;

use crate::{error, interrupt, progress};

/// The contents of a `hashkv._secrets.Secret`. This copy lasts for one call, and is wiped when it is dropped.
pub enum Secret {
    InMemory(hashkv::Secret),
    KeyFile(PathBuf),
}

impl FromPyObject<'_, '_> for Secret {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let py = object.py();
        let value = object.getattr("value")?;
        let secret = match object.getattr("kind")?.extract::<&str>()? {
            "key" => hashkv::Secret::key(&Zeroizing::new(PyBuffer::<u8>::get(&value)?.to_vec(py)?)),
            "passphrase" => {
                // Python's own UnicodeEncodeError would hold the passphrase.
                let refuse = |_| error::new(py, ErrorKind::InvalidOption, "the passphrase is not valid Unicode");
                hashkv::Secret::passphrase(value.extract::<&str>().map_err(refuse)?)
            }
            _ => return value.extract().map(Self::KeyFile),
        };
        secret.map(Self::InMemory).map_err(|failure| error::from_engine(py, &failure))
    }
}

impl Secret {
    /// Sets the field directly, because the text of an option cannot hold every path.
    pub fn add_to(self, options: &mut Options) {
        match self {
            Self::InMemory(secret) => options.secret = Some(secret),
            Self::KeyFile(path) => options.key_file = Some(path),
        }
    }

    fn load(self) -> hashkv::Result<hashkv::Secret> {
        match self {
            Self::InMemory(secret) => Ok(secret),
            Self::KeyFile(path) => hashkv::Secret::from_key_file(path),
        }
    }
}

/// Reads the key file, if the secret is one.
pub fn load(secret: Option<Secret>) -> hashkv::Result<Option<hashkv::Secret>> {
    secret.map(Secret::load).transpose()
}

#[pyfunction]
pub fn rekey(py: Python<'_>, path: PathBuf, old: Secret, new: Secret) -> PyResult<()> {
    interrupt::long_call(py, || hashkv::rekey(path, &old.load()?, &new.load()?))
}

#[pyfunction]
pub fn reencrypt(
    py: Python<'_>,
    path: PathBuf,
    destination: PathBuf,
    old: Option<Secret>,
    new: Option<Secret>,
    progress: Option<&Bound<'_, PyAny>>,
) -> PyResult<u64> {
    progress::call(py, progress, |on| {
        hashkv::reencrypt(path, destination, load(old)?.as_ref(), load(new)?.as_ref(), on)
    })
}
