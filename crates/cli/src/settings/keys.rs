//! API keys: the unlimited ones among the secrets, and the config file's `[[api-keys]]`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use trunkline_model::ServiceName;
use trunkline_router::{ApiKey, Right};
use trunkline_runtime::{Secret, text};

use super::{SecretName, Secrets};

#[derive(Clone)]
pub struct KeyEntry {
    source: Source,
    services: Option<Vec<ServiceName>>,
    rights: Vec<Right>,
}

#[derive(Clone)]
enum Source {
    Inline(Secret),
    /// Only a router reads it, so nodes can share the config file and not the keys.
    File(PathBuf),
}

impl KeyEntry {
    /// The error never quotes a value, which may be a key in the wrong place.
    pub(super) fn parse(value: toml::Value) -> Result<Self, &'static str> {
        let toml::Value::Table(table) = value else { return Err("it must be a table") };
        let mut table: toml::Table =
            table.into_iter().map(|(name, value)| (name.replace('_', "-"), value)).collect();
        let source = match (table.remove("key"), table.remove("key-file")) {
            (Some(toml::Value::String(key)), None) => Source::Inline(Secret::new(key.trim())),
            (None, Some(toml::Value::String(path))) => Source::File(path.into()),
            _ => return Err("it needs either `key` or `key-file`, as a string"),
        };
        let right = |name: &str| Right::ALL.into_iter().find(|right| right.to_string() == name);
        let rights = table
            .remove("actions")
            .and_then(|names| list(&names, right))
            .ok_or("`actions` must list some of send, consume, presence and admin")?;
        let services = table
            .remove("services")
            .map(|names| {
                list(&names, |name| name.parse().ok())
                    .ok_or("`services` must list the names of services")
            })
            .transpose()?;
        if services.is_some() && rights.contains(&Right::Admin) {
            return Err("`admin` reaches every service, so it cannot go with `services`");
        }
        table
            .is_empty()
            .then_some(Self { source, services, rights })
            .ok_or("it can have only `key`, `key-file`, `services` and `actions`")
    }

    fn load(&self) -> Result<ApiKey> {
        let secret = match &self.source {
            Source::Inline(secret) => secret.clone(),
            Source::File(path) => Secret::new(
                text::read(path).with_context(|| format!("cannot read {}", path.display()))?.trim(),
            ),
        };
        ensure!(
            !secret.expose().is_empty() && secret.fits_header(),
            "a key is printable ASCII on one line"
        );
        Ok(ApiKey { secret, services: self.services.clone(), rights: self.rights.clone() })
    }
}

pub fn api_keys(secrets: &Secrets, entries: &[KeyEntry]) -> Result<Vec<Arc<ApiKey>>> {
    let unlimited =
        [SecretName::ApiKey, SecretName::PreviousApiKey].map(|name| secrets.get(name).cloned());
    let mut keys: Vec<_> =
        unlimited.into_iter().flatten().map(ApiKey::unlimited).map(Arc::new).collect();
    for (number, entry) in (1..).zip(entries) {
        let key = entry.load().with_context(|| format!("api-keys, entry {number}"))?;
        ensure!(
            keys.iter().all(|other| other.secret != key.secret),
            "api-keys, entry {number}: the key is one that is given already"
        );
        keys.push(key.into());
    }
    // A list of limited keys must never be what leaves `dev` without its own.
    if !keys.is_empty() {
        secrets.require([SecretName::ApiKey])?;
    }
    Ok(keys)
}

fn list<T>(names: &toml::Value, item: impl Fn(&str) -> Option<T>) -> Option<Vec<T>> {
    names
        .as_array()
        .filter(|names| !names.is_empty())?
        .iter()
        .map(|name| item(name.as_str()?))
        .collect()
}
