//! What a message can be sent to.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::address::{decode, encode, split};
use crate::{Address, AddressError, Scheme};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// One connection, or all those of one identity.
    Client(Address),
    /// Whoever matches and is connected now.
    Wildcard(Pattern),
    /// A topic's subscribers.
    Topic(TopicName),
}

impl FromStr for Target {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if let Some(address) = Address::if_plainly_canonical(text) {
            return Ok(Self::Client(address));
        }
        if let Some(name) = strip_topic_prefix(text) {
            return TopicName::new(&decode(name)?).map(Self::Topic);
        }
        match split(text)? {
            (_, "*", _) | (_, _, Some("*")) => text.parse().map(Self::Wildcard),
            _ => text.parse().map(Self::Client),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(address) => address.fmt(f),
            Self::Wildcard(pattern) => pattern.fmt(f),
            Self::Topic(topic) => topic.fmt(f),
        }
    }
}

/// A set of addresses: an address in which `*` may stand for the identity or the instance, or `*`
/// alone for every address.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    scheme: Option<Scheme>,
    identity: Option<Address>,
    instance: Instance,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Instance {
    /// Means the same as `Any`, and is kept apart so that a pattern prints as it was written.
    Omitted,
    Any,
    Named(Box<str>),
}

impl Pattern {
    pub const EVERYONE: Self = Self { scheme: None, identity: None, instance: Instance::Omitted };

    /// Builds a pattern from names as a client states them. `None` stands for any.
    pub fn new(
        scheme: Scheme,
        identity: Option<&str>,
        instance: Option<&str>,
    ) -> Result<Self, AddressError> {
        let identity = identity.map(|name| Address::new(scheme, name, None)).transpose()?;
        let instance = instance.map(|name| scheme.instance_text(name)).transpose()?;
        Ok(Self {
            scheme: Some(scheme),
            identity,
            instance: instance.map_or(Instance::Any, |name| Instance::Named(name.into())),
        })
    }

    /// What both match, if that is anything.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        fn narrower<T: PartialEq>(a: Option<T>, b: Option<T>) -> Option<Option<T>> {
            (a.is_none() || b.is_none() || a == b).then(|| a.or(b))
        }
        let instance = narrower(self.instance_name(), other.instance_name())?
            .map_or_else(|| self.instance.clone(), |name| Instance::Named(name.into()));
        Some(Self {
            scheme: narrower(self.scheme, other.scheme)?,
            identity: narrower(self.identity(), other.identity())?.cloned(),
            instance,
        })
    }

    /// The narrowest pattern that matches all that either does.
    pub fn hull(self, other: &Self) -> Self {
        if self.scheme != other.scheme {
            return Self::EVERYONE;
        }
        let instance =
            if self.instance == other.instance { self.instance } else { Instance::Omitted };
        Self {
            scheme: self.scheme,
            identity: self.identity.filter(|own| Some(own) == other.identity()),
            instance,
        }
    }

    pub fn matches(&self, address: &Address) -> bool {
        self.matches_in(address.scheme(), address)
    }

    /// For a caller that knows the address's scheme. A pattern for a whole realm then never reads the
    /// address, which in a broadcast is a cache miss for each client.
    pub fn matches_in(&self, realm: Scheme, address: &Address) -> bool {
        self.scheme.is_none_or(|scheme| scheme == realm)
            && self.identity.as_ref().is_none_or(|identity| identity.as_str() == address.identity())
            && self.instance_name().is_none_or(|name| address.instance() == Some(name))
    }

    fn instance_name(&self) -> Option<&str> {
        match &self.instance {
            Instance::Omitted | Instance::Any => None,
            Instance::Named(name) => Some(name),
        }
    }

    /// The one identity that can match, if there is only one.
    pub fn identity(&self) -> Option<&Address> {
        self.identity.as_ref()
    }

    /// Text with which every matching address begins.
    pub fn prefix(&self) -> &str {
        match &self.identity {
            Some(identity) => identity.as_str(),
            None => self.scheme.map_or("", Scheme::prefix),
        }
    }
}

impl FromStr for Pattern {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if text == "*" {
            return Ok(Self::EVERYONE);
        }
        let (scheme, identity, instance) = split(text)?;
        let identity = match identity {
            "*" => None,
            name => Some(Address::new(scheme, &decode(name)?, None)?),
        };
        let instance = match instance {
            None => Instance::Omitted,
            Some("*") => Instance::Any,
            Some(name) => Instance::Named(scheme.instance_text(&decode(name)?)?.into()),
        };
        Ok(Self { scheme: Some(scheme), identity, instance })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.prefix())?;
        if self.identity.is_none() {
            f.write_str("*")?;
        }
        match &self.instance {
            Instance::Omitted => Ok(()),
            Instance::Any => f.write_str("/*"),
            Instance::Named(name) => write!(f, "/{name}"),
        }
    }
}

/// The name of a topic. It prints as `topic://<name>`, percent-encoded.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TopicName(Arc<str>);

impl TopicName {
    /// Takes a name as a client states it. Nothing in it acts as syntax.
    pub fn new(name: &str) -> Result<Self, AddressError> {
        encode(name)?;
        Ok(Self(name.into()))
    }

    /// The name alone, not encoded.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for TopicName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{TOPIC_PREFIX}{}", encode(&self.0).map_err(|_| fmt::Error)?)
    }
}

pub(crate) fn strip_topic_prefix(text: &str) -> Option<&str> {
    let (prefix, name) = text.split_at_checked(TOPIC_PREFIX.len())?;
    prefix.eq_ignore_ascii_case(TOPIC_PREFIX).then_some(name)
}

const TOPIC_PREFIX: &str = "topic://";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_names() {
        for (pattern, address, expected) in [
            ("*", "mats://ann/1", true),
            ("pcp://*", "pcp://host/agent", true),
            ("pcp://*", "mats://host/agent", false),
            ("cth://*/agent", "pcp://host/agent", true),
            ("pcp://*/agent", "pcp://host/agents", false),
            ("pcp://host/*", "pcp://host/agent", true),
            ("pcp://host", "pcp://host/agent", true),
            ("pcp://host/*", "pcp://hostel/agent", false),
            ("pcp://%2A/*", "pcp://host/agent", false),
            ("lime://*/Phone", "lime://ann@example.com/phone", true),
        ] {
            let (pattern, address) =
                (pattern.parse::<Pattern>().unwrap(), address.parse().unwrap());
            assert_eq!(pattern.matches(&address), expected, "{pattern} against {address}");
            assert!(!expected || address.as_str().starts_with(pattern.prefix()));
        }
    }

    #[test]
    fn intersections_and_hulls_agree_with_matching() {
        let patterns = [
            "*",
            "pcp://*",
            "pcp://*/x",
            "pcp://*/y",
            "pcp://a/*",
            "pcp://a/x",
            "pcp://b",
            "mats://*/x",
        ]
        .map(|text| text.parse::<Pattern>().unwrap());
        let addresses = ["pcp://a/x", "pcp://a/y", "pcp://b/x", "pcp://c/z", "mats://a/x"]
            .map(|text| text.parse::<Address>().unwrap());
        for (a, b) in patterns.iter().flat_map(|a| patterns.iter().map(move |b| (a, b))) {
            for address in &addresses {
                let (in_a, in_b) = (a.matches(address), b.matches(address));
                assert_eq!(
                    a.intersection(b).is_some_and(|both| both.matches(address)),
                    in_a && in_b,
                    "{a} and {b} at {address}"
                );
                assert!(
                    a.clone().hull(b).matches(address) || !(in_a || in_b),
                    "{a} or {b} at {address}"
                );
            }
        }
    }

    #[test]
    fn targets_print_as_they_parse() {
        for text in ["device://*", "pcp://*/agent", "pcp://host/*", "pcp://host", "topic://a%2Fb"] {
            assert_eq!(text.parse::<Target>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_target_names_its_realm_and_its_topic() {
        assert_eq!("*".parse::<Target>(), Err(AddressError::Shape));
        assert_eq!("topic://*".parse::<Target>(), Err(AddressError::MisplacedWildcard));
        assert_eq!("topic://".parse::<Target>(), Err(AddressError::EmptyName));
    }
}
