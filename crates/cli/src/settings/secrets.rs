//! Secrets, which never come from a flag: other users of the machine can read those.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::{env, io};

use trunkline_runtime::{Secret, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SecretName {
    Cluster,
    ApiKey,
    PreviousApiKey,
    Device,
    NextDevice,
    PreviousDevice,
    Jwt,
    RedisPassword,
    SentinelPassword,
}

impl SecretName {
    pub const ALL: [Self; 9] = [
        Self::Cluster,
        Self::ApiKey,
        Self::PreviousApiKey,
        Self::Device,
        Self::NextDevice,
        Self::PreviousDevice,
        Self::Jwt,
        Self::RedisPassword,
        Self::SentinelPassword,
    ];

    pub fn variable(self) -> &'static str {
        match self {
            Self::Cluster => "TRUNKLINE_CLUSTER_SECRET",
            Self::ApiKey => "TRUNKLINE_API_KEY",
            Self::PreviousApiKey => "TRUNKLINE_API_KEY_PREVIOUS",
            Self::Device => "TRUNKLINE_DEVICE_SECRET",
            Self::NextDevice => "TRUNKLINE_DEVICE_SECRET_NEXT",
            Self::PreviousDevice => "TRUNKLINE_DEVICE_SECRET_PREVIOUS",
            Self::Jwt => "TRUNKLINE_JWT_SECRET",
            Self::RedisPassword => "TRUNKLINE_REDIS_PASSWORD",
            Self::SentinelPassword => "TRUNKLINE_REDIS_SENTINEL_PASSWORD",
        }
    }

    /// Its file in a folder of secrets: `api-key` for `TRUNKLINE_API_KEY`.
    pub fn file_name(self) -> String {
        self.variable().trim_start_matches("TRUNKLINE_").to_lowercase().replace('_', "-")
    }

    /// An empty variable counts as unset, which is how Compose passes on one that it was not given.
    fn read(self, folder: Option<&Path>) -> Result<Option<Secret>, SecretError> {
        let variable = self.variable();
        let set = |name: &str| env::var_os(name).filter(|value| !value.is_empty());
        let read = |path: PathBuf| {
            text::read(&path).map_err(|cause| SecretError::File { variable, path, cause })
        };
        let in_folder = folder
            .map(|folder| folder.join(self.file_name()))
            .filter(|path| !matches!(path.try_exists(), Ok(false)));
        let text =
            match (set(variable), set(&format!("{variable}_FILE")).map(PathBuf::from), in_folder) {
                (None, None, None) => return Ok(None),
                (Some(_), Some(_), _) => return Err(SecretError::Twice(variable)),
                (Some(value), None, _) => {
                    value.into_string().map_err(|_| SecretError::NotText(variable))?
                }
                (None, Some(path), _) | (None, None, Some(path)) => read(path)?,
            };
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.is_empty() {
            return Err(SecretError::Blank(variable));
        }
        let secret = Secret::new(text);
        if matches!(self, Self::Cluster | Self::ApiKey | Self::PreviousApiKey)
            && !secret.fits_header()
        {
            return Err(SecretError::NotText(variable));
        }
        Ok(Some(secret))
    }
}

pub struct Secrets(HashMap<SecretName, Secret>);

impl Secrets {
    pub fn load(folder: Option<&Path>) -> Result<Self, SecretError> {
        let read =
            |name: SecretName| name.read(folder).map(|secret| Some((name, secret?))).transpose();
        SecretName::ALL.into_iter().filter_map(read).collect::<Result<_, _>>().map(Self)
    }

    pub fn get(&self, name: SecretName) -> Option<&Secret> {
        self.0.get(&name)
    }

    /// The error names all that are missing.
    pub fn require<const N: usize>(
        &self,
        names: [SecretName; N],
    ) -> Result<[Secret; N], SecretError> {
        let found: Vec<_> = names.iter().filter_map(|&name| self.get(name).cloned()).collect();
        let missing = || {
            names
                .into_iter()
                .filter(|&name| self.get(name).is_none())
                .map(SecretName::variable)
                .collect()
        };
        found.try_into().map_err(|_| SecretError::Missing(missing()))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("missing {}: set each to a long random value, or name a file that holds it in the same variable with _FILE added", .0.join(" and "))]
    Missing(Vec<&'static str>),
    #[error("both {0} and {0}_FILE are set")]
    Twice(&'static str),
    #[error("cannot read {variable}_FILE ({path}): {cause}")]
    File { variable: &'static str, path: PathBuf, cause: io::Error },
    #[error("{0} is blank")]
    Blank(&'static str),
    #[error("{0} must be printable ASCII on one line")]
    NotText(&'static str),
}
