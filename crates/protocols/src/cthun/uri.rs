//! URIs as Cthun and PCP write them: `pcp://<name>/<type>`, with nothing escaped.

use serde::Deserialize;
use trunkline_model::{Address, AddressError, Pattern, Scheme, ServiceName, Target};

use super::Dialect;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Uri {
    /// Whether it was written with `cth://`.
    pub(super) is_early: bool,
    pub(super) name: String,
    pub(super) kind: String,
}

/// What a URI stands for.
pub(super) enum Destination {
    Broker,
    Service(ServiceName),
    Clients(Target),
}

impl Uri {
    pub(super) fn new(name: &str, kind: &str) -> Self {
        Self { is_early: false, name: name.to_owned(), kind: kind.to_owned() }
    }

    pub(super) fn broker() -> Self {
        Self::new("", SERVER)
    }

    pub(super) fn service(name: &str) -> Self {
        Self::new(name, SERVICE)
    }

    pub(super) fn of(address: &Address) -> Self {
        let (name, kind) = address.names();
        Self::new(&name, &kind.unwrap_or_default())
    }

    pub(super) fn write(&self, dialect: Dialect) -> String {
        format!("{}://{}/{}", dialect.scheme(), self.name, self.kind)
    }

    pub(super) fn is_broker(&self) -> bool {
        self.name.is_empty() && self.kind == SERVER
    }

    /// Whether the two name the same thing, in either scheme.
    pub(super) fn is(&self, other: &Self) -> bool {
        self.name == other.name && self.kind == other.kind
    }

    pub(super) fn destination(&self) -> Result<Destination, AddressError> {
        if self.is_broker() {
            return Ok(Destination::Broker);
        }
        if self.name == "*" || self.kind == "*" {
            return self.pattern().map(|pattern| Destination::Clients(Target::Wildcard(pattern)));
        }
        match self.name.parse().ok().filter(|_| self.kind == SERVICE) {
            Some(service) => Ok(Destination::Service(service)),
            None => Address::new(Scheme::Pcp, &self.name, Some(&self.kind))
                .map(|address| Destination::Clients(Target::Client(address))),
        }
    }

    pub(super) fn pattern(&self) -> Result<Pattern, AddressError> {
        let [name, kind] =
            [&self.name, &self.kind].map(|part| (part != "*").then_some(part.as_str()));
        Pattern::new(Scheme::Pcp, name, kind)
    }

    /// The address at which a client with this URI is reached. The error says why it cannot have it.
    pub(super) fn claim(&self) -> Result<Address, String> {
        if [SERVER, SERVICE].contains(&self.kind.as_str()) {
            return Err(format!("the type {} is reserved", self.kind));
        }
        if [&self.name, &self.kind].iter().any(|part| *part == "*" || part.contains('/')) {
            return Err("a client's name and type can neither be * nor hold a /".to_owned());
        }
        Address::new(Scheme::Pcp, &self.name, Some(&self.kind)).map_err(|error| error.to_string())
    }
}

impl TryFrom<String> for Uri {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parse = || {
            let (scheme, rest) =
                text.split_once("://").filter(|(scheme, _)| ["cth", "pcp"].contains(scheme))?;
            let (name, kind) =
                rest.split_once('/').filter(|(_, kind)| !kind.is_empty() && !kind.contains('/'))?;
            Some(Self { is_early: scheme == "cth", ..Self::new(name, kind) })
        };
        parse().ok_or("expected a URI such as pcp://name/type")
    }
}

pub(super) const SERVER: &str = "server";
const SERVICE: &str = "service";
