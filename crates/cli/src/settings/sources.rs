//! Gathers settings from the command line, the environment and the config file.
//!
//! The last two become the flags' defaults, so that one parser checks them all. A name that another
//! subcommand knows is passed over, so that routers and nodes can share one file or environment.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fmt};

use clap::error::ContextKind;
use clap::{Arg, CommandFactory, FromArgMatches};
use trunkline_runtime::text;

use super::keys::KeyEntry;
use super::{Command, DevSettings, DoctorSettings, RouterSettings, SecretName};

pub fn load() -> Result<Command, SettingsError> {
    let parser = Command::command();
    let servers =
        parser.get_subcommands().filter(|subcommand| SERVERS.contains(&subcommand.get_name()));
    let flags = servers.flat_map(clap::Command::get_arguments).filter_map(Arg::get_long);
    let known: BTreeSet<String> = flags.filter(|&flag| flag != "json").map(str::to_owned).collect();
    // Help and the version need no settings, and a first pass finds where the file is.
    let first_pass =
        parser.clone().ignore_errors(true).try_get_matches().map_err(SettingsError::flag)?;
    let Some((subcommand, given)) = first_pass.subcommand() else {
        return parse(parser, &Layer::new());
    };
    let from_environment = environment(&known)?;
    let path = given.try_get_one::<PathBuf>("config").ok().flatten().cloned();
    let path = path.or_else(|| from_environment.get("config")?.values.first().map(PathBuf::from));

    let (mut layer, api_keys) =
        path.map(|path| file(path, &known)).transpose()?.unwrap_or_default();
    layer.extend(from_environment);
    layer.retain(|flag, _| SERVERS.contains(&subcommand) || SHARED.contains(&flag.as_str()));
    // What the command line gives needs no default, and an error in it is its own.
    layer.retain(|flag, _| {
        !env::args_os().any(|argument| {
            argument.to_string_lossy().split('=').next() == Some(&format!("--{flag}"))
        })
    });
    let with_defaults = |flag: Arg| match flag.get_long().and_then(|name| layer.get(name)) {
        Some(setting) if !setting.values.is_empty() => {
            flag.required(false).default_values(setting.values.clone())
        }
        _ => flag,
    };
    let parser = parser.mut_subcommand(subcommand, |subcommand| subcommand.mut_args(with_defaults));

    let flags =
        parser.find_subcommand(subcommand).into_iter().flat_map(clap::Command::get_arguments);
    for flag in flags.filter(|flag| flag.get_value_delimiter().is_none()) {
        if let Some(setting) = flag
            .get_long()
            .and_then(|name| layer.get(name))
            .filter(|setting| setting.values.len() != 1)
        {
            return Err(SettingsError::Source(format!(
                "{} takes one value, not a list",
                setting.source
            )));
        }
    }
    let mut command = parse(parser, &layer)?;
    if let Command::Dev(DevSettings { routing, .. })
    | Command::Router(RouterSettings { routing, .. })
    | Command::Doctor(DoctorSettings { routing, .. }) = &mut command
    {
        routing.api_keys = api_keys;
    }
    Ok(command)
}

#[derive(Debug)]
pub enum SettingsError {
    Flag { error: clap::Error, source: Option<String> },
    Source(String),
}

impl SettingsError {
    fn flag(error: clap::Error) -> Self {
        Self::Flag { error, source: None }
    }

    /// Prints the error, which may be just the help that was asked for.
    pub fn report(self) -> ExitCode {
        if let Self::Flag { error, source: None } = self {
            error.exit();
        }
        eprintln!("error: {self}");
        ExitCode::from(2)
    }
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag { error, source } => {
                let message = error.to_string();
                f.write_str(
                    message.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default(),
                )?;
                source.iter().try_for_each(|source| write!(f, "\nThe value comes from {source}."))
            }
            Self::Source(message) => f.write_str(message),
        }
    }
}

impl std::error::Error for SettingsError {}

/// Settings by their flags' names.
type Layer = BTreeMap<String, Setting>;

struct Setting {
    values: Vec<String>,
    source: String,
}

fn parse(parser: clap::Command, layer: &Layer) -> Result<Command, SettingsError> {
    parser.try_get_matches().and_then(|matches| Command::from_arg_matches(&matches)).map_err(
        |error| {
            let flag =
                error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
            let setting =
                flag.trim_start_matches('-').split(' ').next().and_then(|name| layer.get(name));
            SettingsError::Flag { source: setting.map(|setting| setting.source.clone()), error }
        },
    )
}

fn environment(known: &BTreeSet<String>) -> Result<Layer, SettingsError> {
    let secrets = SecretName::ALL
        .iter()
        .flat_map(|name| [name.variable().to_owned(), format!("{}_FILE", name.variable())]);
    let variables: BTreeMap<_, _> = known
        .iter()
        .map(|flag| (variable(flag), Some(flag)))
        .chain(secrets.map(|name| (name, None)))
        .collect();

    let mut layer = Layer::new();
    for (name, value) in env::vars_os() {
        let name = name.to_string_lossy().into_owned();
        match variables.get(&name) {
            Some(Some(flag)) if !value.is_empty() => {
                let value = value
                    .into_string()
                    .map_err(|_| SettingsError::Source(format!("{name} is not UTF-8")))?;
                layer.insert((*flag).clone(), Setting { values: vec![value], source: name });
            }
            None if name.starts_with(PREFIX)
                && !is_from_kubernetes(&name, &value.to_string_lossy()) =>
            {
                return Err(SettingsError::Source(format!(
                    "unknown setting {name}{}",
                    hint(&name, variables.keys())
                )));
            }
            _ => {}
        }
    }
    Ok(layer)
}

/// Kubernetes sets variables for every Service, which here is likely to be called `trunkline-…`.
fn is_from_kubernetes(name: &str, value: &str) -> bool {
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || (name.contains("_PORT") && (name.contains("_TCP") || value.starts_with("tcp://")))
}

fn file(path: PathBuf, known: &BTreeSet<String>) -> Result<(Layer, Vec<KeyEntry>), SettingsError> {
    let path_text = path.display();
    let fault =
        |problem: String| SettingsError::Source(format!("config file {path_text}: {problem}"));
    let text = text::read(&path).map_err(|error| fault(error.to_string()))?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        // The library's own message quotes the line, which may hold a password.
        let line = error
            .span()
            .and_then(|span| text.get(..span.start))
            .map_or(1, |before| before.matches('\n').count() + 1);
        fault(format!("line {line}: {}", error.message()))
    })?;

    let (mut layer, mut api_keys) = (Layer::new(), Vec::new());
    for (key, value) in table {
        let flag = key.replace('_', "-");
        if flag == "api-keys" {
            let toml::Value::Array(entries) = value else {
                return Err(fault("each key is a table, headed [[api-keys]]".to_owned()));
            };
            for (number, entry) in (1..).zip(entries) {
                api_keys.push(
                    KeyEntry::parse(entry)
                        .map_err(|why| fault(format!("api-keys, entry {number}: {why}")))?,
                );
            }
            continue;
        }
        if SecretName::ALL.iter().any(|name| name.variable() == variable(&flag)) {
            return Err(fault(format!(
                "{key} is a secret: set {0} or {0}_FILE instead",
                variable(&flag)
            )));
        }
        if !known.contains(&flag) || flag == "config" {
            return Err(fault(format!(
                "unknown setting {key}{}",
                hint(&flag, known.iter().filter(|flag| *flag != "config"))
            )));
        }
        let values = match value {
            toml::Value::Array(items) if flag == "allow" => {
                let rules = items.into_iter().map(rules).collect::<Option<Vec<_>>>();
                Some(rules.ok_or_else(|| fault("a rule in allow is 'FROM->TO', or a table with from, to and perhaps types".to_owned()))?.concat())
            }
            toml::Value::Array(items) => items.into_iter().map(scalar).collect(),
            value => scalar(value).map(|value| vec![value]),
        };
        let values = values.ok_or_else(|| {
            fault(format!("{key} must be a string, a number, a boolean or a list of them"))
        })?;
        if layer.insert(flag, Setting { values, source: format!("{key} in {path_text}") }).is_some()
        {
            return Err(fault(format!("{key} is set twice")));
        }
    }
    Ok((layer, api_keys))
}

/// An access rule as a table is one rule for each of its message types.
fn rules(value: toml::Value) -> Option<Vec<String>> {
    let toml::Value::Table(mut table) = value else { return Some(vec![scalar(value)?]) };
    let rule = format!("{}->{}", table.remove("from")?.as_str()?, table.remove("to")?.as_str()?);
    let rules = match table.remove("types") {
        Some(types) => types
            .as_array()?
            .iter()
            .map(|kind| Some(format!("{rule} type={}", kind.as_str()?)))
            .collect(),
        None => Some(vec![rule]),
    };
    rules.filter(|_| table.is_empty())
}

fn scalar(value: toml::Value) -> Option<String> {
    match value {
        toml::Value::String(text) => Some(text),
        toml::Value::Integer(_) | toml::Value::Float(_) | toml::Value::Boolean(_) => {
            Some(value.to_string())
        }
        _ => None,
    }
}

fn variable(flag: &str) -> String {
    format!("{PREFIX}{}", flag.to_uppercase().replace('-', "_"))
}

fn hint<'a>(unknown: &str, known: impl Iterator<Item = &'a String>) -> String {
    let nearest = known.map(|name| (strsim::damerau_levenshtein(unknown, name), name)).min();
    nearest
        .filter(|&(distance, _)| distance <= 3)
        .map(|(_, name)| format!("; did you mean {name}?"))
        .unwrap_or_default()
}

const PREFIX: &str = "TRUNKLINE_";

const SERVERS: [&str; 4] = ["dev", "router", "node", "doctor"];
/// The only settings that other subcommands take from the environment. A router's `service`, say, is not `send`'s.
const SHARED: [&str; 6] =
    ["api", "api-ca", "secrets-dir", "admin-listen", "jwt-issuer", "jwt-audience"];
