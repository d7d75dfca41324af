//! Client addresses: `scheme://identity[/instance]`.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use uuid::Uuid;

/// One client, or all the connections of one identity if there is no instance.
///
/// The text is canonical, so two addresses name the same client exactly when they are equal.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address(Arc<str>);

impl Address {
    /// Builds an address from names as a client states them. Nothing in them acts as syntax.
    pub fn new(
        scheme: Scheme,
        identity: &str,
        instance: Option<&str>,
    ) -> Result<Self, AddressError> {
        let mut text = String::with_capacity(identity.len() + 16);
        text.push_str(scheme.prefix());
        text.push_str(&scheme.identity_text(identity)?);
        if let Some(instance) = instance {
            text.push('/');
            text.push_str(&scheme.instance_text(instance)?);
        }
        Ok(Self(text.into()))
    }

    /// A short cut, in one pass and one allocation, for the spelling that nearly every message has.
    pub(crate) fn if_plainly_canonical(text: &str) -> Option<Self> {
        let scheme = Scheme::ALL.into_iter().find(|scheme| text.starts_with(scheme.prefix()))?;
        let rest = &text.as_bytes()[scheme.prefix().len()..];
        let is_plain = |byte: &u8| match byte {
            b'%' | b'*' | b'/' => false,
            b'A'..=b'Z' => matches!(scheme, Scheme::Mats | Scheme::Pcp),
            _ => byte.is_ascii_graphic(),
        };
        let is_canonical = match scheme {
            Scheme::Device => {
                rest.len() == 36 && rest.iter().all(is_plain) && Uuid::try_parse_ascii(rest).is_ok()
            }
            _ => rest.splitn(2, |&byte| byte == b'/').all(|name| {
                (1..=MAX_NAME_BYTES).contains(&name.len()) && name.iter().all(is_plain)
            }),
        };
        is_canonical.then(|| Self(text.into()))
    }

    /// The address of a Channel device.
    pub fn device(id: Uuid) -> Self {
        Self(format!("{}{id}", Scheme::Device.prefix()).into())
    }

    pub fn scheme(&self) -> Scheme {
        let known = Scheme::ALL.into_iter().find(|scheme| self.0.starts_with(scheme.prefix()));
        known.expect("every constructor writes a known prefix")
    }

    /// The address without its instance, as text: `pcp://host` for `pcp://host/agent`.
    pub fn identity(&self) -> &str {
        self.instance().map_or(&self.0, |instance| &self.0[..self.0.len() - instance.len() - 1])
    }

    /// The instance, still percent-encoded.
    pub fn instance(&self) -> Option<&str> {
        match self.scheme() {
            Scheme::Device => None,
            scheme => self.0[scheme.prefix().len()..].split_once('/').map(|(_, instance)| instance),
        }
    }

    /// The identity and the instance as a client states them.
    pub fn names(&self) -> (Cow<'_, str>, Option<Cow<'_, str>>) {
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy();
        (decoded(&self.identity()[self.scheme().prefix().len()..]), self.instance().map(decoded))
    }

    /// The address without its instance.
    pub fn bare(&self) -> Self {
        match self.instance() {
            Some(_) => Self(self.identity().into()),
            None => self.clone(),
        }
    }

    /// Whether at most one connection can answer to this address.
    pub fn is_full(&self) -> bool {
        self.scheme() == Scheme::Device || self.instance().is_some()
    }

    /// Whether a message for `self` is meant for the connection at `full`.
    pub fn includes(&self, full: &Self) -> bool {
        self == full || self.as_str() == full.identity()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if let Some(address) = Self::if_plainly_canonical(text) {
            return Ok(address);
        }
        let (scheme, identity, instance) = split(text)?;
        let instance = instance.map(decode).transpose()?;
        Self::new(scheme, &decode(identity)?, instance.as_deref())
    }
}

impl Borrow<str> for Address {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A realm of addresses. A login in one never yields an address in another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    Device,
    Lime,
    Mats,
    Pcp,
}

impl Scheme {
    pub const ALL: [Self; 4] = [Self::Device, Self::Lime, Self::Mats, Self::Pcp];

    /// How this scheme's addresses begin.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Device => "device://",
            Self::Lime => "lime://",
            Self::Mats => "mats://",
            Self::Pcp => "pcp://",
        }
    }

    fn named(name: &str) -> Option<Self> {
        let names = [
            ("device", Self::Device),
            ("lime", Self::Lime),
            ("mats", Self::Mats),
            ("pcp", Self::Pcp),
            ("cth", Self::Pcp),
        ];
        names
            .into_iter()
            .find(|(known, _)| name.eq_ignore_ascii_case(known))
            .map(|(_, scheme)| scheme)
    }

    pub(crate) fn identity_text(self, name: &str) -> Result<Cow<'_, str>, AddressError> {
        match self {
            Self::Device if name.len() != 36 || Uuid::try_parse(name).is_err() => {
                Err(AddressError::NotADeviceId)
            }
            Self::Device if name.bytes().any(|byte| byte.is_ascii_uppercase()) => {
                Ok(name.to_ascii_lowercase().into())
            }
            Self::Device => Ok(name.into()),
            _ => self.instance_text(name),
        }
    }

    pub(crate) fn instance_text(self, name: &str) -> Result<Cow<'_, str>, AddressError> {
        match self {
            Self::Device => Err(AddressError::DeviceInstance),
            Self::Lime => Ok(encode(&fold_case(name))?.into_owned().into()),
            Self::Mats | Self::Pcp => encode(name),
        }
    }
}

/// Why some text is not an address or a target.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("an address has the form scheme://identity[/instance]")]
    Shape,
    #[error("unknown scheme: expected device, pcp, cth, lime, mats or topic")]
    UnknownScheme,
    #[error("a name is empty")]
    EmptyName,
    #[error("a name is longer than {MAX_NAME_BYTES} bytes")]
    NameTooLong,
    #[error("a name contains a control character")]
    ControlCharacter,
    #[error("a '%' must begin a percent-encoded UTF-8 character")]
    BadEscape,
    #[error("a '*' stands for a whole identity or instance; inside a name, write %2A")]
    MisplacedWildcard,
    #[error("a device id is a hyphenated UUID")]
    NotADeviceId,
    #[error("a device address has no instance")]
    DeviceInstance,
}

/// Lower case, for the letters that have exactly one of each case. Others stay as they are, or a name
/// with a Kelvin sign would be the same as one with a K.
pub fn fold_case(name: &str) -> String {
    if name.is_ascii() {
        return name.to_ascii_lowercase();
    }
    let fold = |letter: char| {
        letter.to_lowercase().find(|lower| lower.to_uppercase().eq([letter])).unwrap_or(letter)
    };
    name.chars().map(fold).collect()
}

pub(crate) fn split(text: &str) -> Result<(Scheme, &str, Option<&str>), AddressError> {
    let (scheme, rest) = text.split_once(':').ok_or(AddressError::Shape)?;
    let rest = rest.strip_prefix("//").ok_or(AddressError::Shape)?;
    let scheme = Scheme::named(scheme).ok_or(AddressError::UnknownScheme)?;
    match rest.split_once('/') {
        None => Ok((scheme, rest, None)),
        Some((_, instance)) if instance.contains('/') => Err(AddressError::Shape),
        Some((identity, instance)) => Ok((scheme, identity, Some(instance))),
    }
}

pub(crate) fn decode(text: &str) -> Result<Cow<'_, str>, AddressError> {
    if text.contains('*') {
        return Err(AddressError::MisplacedWildcard);
    }
    if !text.contains('%') {
        return Ok(text.into());
    }
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err(AddressError::BadEscape);
    }
    percent_decode_str(text).decode_utf8().map_err(|_| AddressError::BadEscape)
}

pub(crate) fn encode(name: &str) -> Result<Cow<'_, str>, AddressError> {
    if name.is_empty() {
        return Err(AddressError::EmptyName);
    }
    if name.len() > MAX_NAME_BYTES {
        return Err(AddressError::NameTooLong);
    }
    if name.chars().any(char::is_control) {
        return Err(AddressError::ControlCharacter);
    }
    if !name.contains(['%', '/', '*']) {
        return Ok(name.into());
    }
    Ok(name.replace('%', "%25").replace('/', "%2F").replace('*', "%2A").into())
}

const MAX_NAME_BYTES: usize = 512;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spellings_of_one_client_are_equal() {
        for (spelled, canonical) in [
            ("cth://host/agent", "pcp://host/agent"),
            ("PCP://h%6fst/a%2fb", "pcp://host/a%2Fb"),
            ("lime://Ann@Example.COM/Phone", "lime://ann@example.com/phone"),
            ("mats://Ann/S1", "mats://Ann/S1"),
            (
                "device://6BA7B810-9DAD-11D1-80B4-00C04FD430C8",
                "device://6ba7b810-9dad-11d1-80b4-00c04fd430c8",
            ),
        ] {
            assert_eq!(spelled.parse::<Address>().unwrap().as_str(), canonical);
        }
    }

    #[test]
    fn bad_addresses_say_what_is_wrong() {
        for (text, error) in [
            ("", AddressError::Shape),
            ("pcp:host", AddressError::Shape),
            ("pcp://a/b/c", AddressError::Shape),
            ("http://host", AddressError::UnknownScheme),
            ("pcp://", AddressError::EmptyName),
            ("pcp://host/", AddressError::EmptyName),
            ("pcp://a%00b", AddressError::ControlCharacter),
            ("pcp://100%", AddressError::BadEscape),
            ("pcp://%ff", AddressError::BadEscape),
            ("pcp://web*", AddressError::MisplacedWildcard),
            ("device://printer", AddressError::NotADeviceId),
            ("device://6ba7b810-9dad-11d1-80b4-00c04fd430c8/x", AddressError::DeviceInstance),
            (&format!("pcp://{}", "a".repeat(513)), AddressError::NameTooLong),
        ] {
            assert_eq!(text.parse::<Address>(), Err(error), "{text}");
        }
    }

    #[test]
    fn a_bare_identity_includes_its_instances_only() {
        let [bare, own, other] = ["pcp://host", "pcp://host/agent", "pcp://host2/agent"]
            .map(|text| text.parse::<Address>().unwrap());
        assert!(bare.includes(&own) && own.includes(&own));
        assert!(!bare.includes(&other) && !own.includes(&bare));
        assert_eq!(own.bare(), bare);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_name_survives_as_text(identity in "[a-c/*%:2Fé{} ]{1,8}", instance in "[a-c/*%:2F]{1,8}") {
            let address = Address::new(Scheme::Pcp, &identity, Some(&instance)).unwrap();
            prop_assert_eq!(decode(address.instance().unwrap()).unwrap(), instance);
            prop_assert_eq!(address.as_str().parse::<crate::Target>(), Ok(crate::Target::Client(address)));
        }

        #[test]
        fn the_short_cut_agrees_with_the_long_way(text in "(pcp|lime|mats)://[aA@%*/ é]{0,5}|device://[0-9a-fA]{8}(-[0a]{4}){3}-0{11,12}") {
            // A scheme in capitals is never plain.
            let (scheme, rest) = text.split_once(':').unwrap();
            prop_assert_eq!(text.parse::<Address>(), format!("{}:{rest}", scheme.to_uppercase()).parse());
        }

        #[test]
        fn whatever_parses_is_canonical(text in "(pcp|lime|device|x)?:?/{0,3}\\PC{0,12}") {
            if let Ok(address) = text.parse::<Address>() {
                prop_assert_eq!(address.as_str().parse(), Ok(address));
            }
        }
    }
}
