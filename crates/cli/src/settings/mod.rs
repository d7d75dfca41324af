//! Settings. Each is a flag, a `TRUNKLINE_*` variable and a key in the config file, in that order
//! of precedence; secrets are variables alone.

mod auth;
mod commands;
mod flags;
mod keys;
mod limits;
pub mod remote;
mod secrets;
mod sources;
mod tls;
mod tools;
mod values;

use std::path::PathBuf;

use anyhow::Context;
pub use commands::Command;
pub use flags::{
    Clients, Common, DevSettings, DoctorSettings, NodeSettings, RouterSettings, Routing,
};
pub use keys::api_keys;
pub use secrets::{SecretName, Secrets};
pub use sources::load;
pub use tools::{CertsSettings, HealthSettings, ListenSettings, SecretsSettings, TokenSettings};

/// The contents of the PEM file that a flag names, if it names one.
pub fn read_file(flag: &str, path: &Option<PathBuf>) -> anyhow::Result<Option<Vec<u8>>> {
    let read = |path: &PathBuf| {
        trunkline_runtime::text::read_pem(path)
            .map(String::into_bytes)
            .with_context(|| format!("{flag}: cannot read {}", path.display()))
    };
    path.as_ref().map(read).transpose()
}
