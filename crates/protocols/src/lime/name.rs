//! Nodes as LIME writes them: `name@domain/instance`, with nothing escaped.

use std::fmt;

use trunkline_model::{Address, Scheme, ServiceName, fold_case};

use super::{Code, Reason};

/// It keeps its spelling. Its [`Address`] is what is compared.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    pub(super) name: String,
    pub(super) domain: String,
    pub(super) instance: Option<String>,
    pub(super) address: Address,
}

/// What a name stands for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Party {
    Server,
    Service(ServiceName),
    Group,
    Client,
}

impl Name {
    /// A name without a domain is in this one.
    pub fn parse(text: &str, domain: &str) -> Result<Self, Reason> {
        let (identity, instance) = text.split_once('/').unwrap_or((text, ""));
        let (name, domain) = identity.split_once('@').unwrap_or((identity, domain));
        let bad =
            |why: &dyn fmt::Display| Code::BadAddress.because(format!("not an address: {why}"));
        if name.is_empty() || domain.is_empty() || domain.contains('@') {
            return Err(bad(&"expected name@domain/instance"));
        }
        let instance = Some(instance).filter(|instance| !instance.is_empty());
        let address = Address::new(Scheme::Lime, &format!("{name}@{domain}"), instance)
            .map_err(|error| bad(&error))?;
        Ok(Self {
            name: name.to_owned(),
            domain: domain.to_owned(),
            instance: instance.map(str::to_owned),
            address,
        })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn has_identity_of(&self, other: &Self) -> bool {
        self.address.identity() == other.address.identity()
    }

    pub(super) fn identity(&self) -> String {
        format!("{}@{}", self.name, self.domain)
    }

    pub(super) fn bare(&self) -> Self {
        Self { instance: None, address: self.address.bare(), ..self.clone() }
    }

    pub(super) fn with_instance(&self, instance: &str) -> Result<Self, Reason> {
        Self::parse(&format!("{}/{instance}", self.identity()), "")
    }

    /// `served` is the cluster's domain.
    pub(super) fn party(&self, served: &str) -> Result<Party, Reason> {
        let domain = fold_case(&self.domain);
        match domain.strip_suffix(served) {
            Some("") if fold_case(&self.name) == SERVER => Ok(Party::Server),
            Some("") => Ok(Party::Client),
            Some("groups.") => Ok(Party::Group),
            Some("services.") => self
                .name
                .parse()
                .map(Party::Service)
                .map_err(|_| Code::NoRecipient.because("no such service")),
            _ => {
                Err(Code::NoRoute
                    .because(format!("this cluster does not serve the domain {domain}")))
            }
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name, self.domain)?;
        self.instance.iter().try_for_each(|instance| write!(f, "/{instance}"))
    }
}

pub(super) const SERVER: &str = "postmaster";
