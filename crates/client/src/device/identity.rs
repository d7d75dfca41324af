//! What a device keeps from one run to the next.

use std::collections::BTreeSet;
use std::path::Path;
use std::{fs, io};

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::DeviceError;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Identity {
    /// `ID:KEY`, or empty before the first login.
    pub(super) credentials: String,
    /// The services that it has written to.
    pub(super) known: BTreeSet<String>,
    /// The credentials that it had before, and the services that have yet to give their verdict on the change.
    pub(super) old_credentials: String,
    pub(super) untold: BTreeSet<String>,
}

impl Identity {
    pub(super) fn load(path: &Path) -> Result<Self, DeviceError> {
        match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            read => read
                .and_then(|json| Ok(serde_json::from_slice(&json)?))
                .map_err(|error| failed(path, &error)),
        }
    }

    /// Only its owner can read the file, and it is replaced whole or not at all.
    pub(super) fn save(&self, path: &Path) -> Result<(), DeviceError> {
        let write = || {
            let draft = NamedTempFile::new_in(path.parent().unwrap_or(path))?;
            serde_json::to_writer(&draft, self)?;
            draft.persist(path)?.sync_all()
        };
        write().map_err(|error| failed(path, &error))
    }

    pub(super) fn id(&self) -> &str {
        self.credentials.split(':').next().unwrap_or_default()
    }
}

fn failed(path: &Path, error: &io::Error) -> DeviceError {
    DeviceError::Store(format!("{}: {error}", path.display()))
}
