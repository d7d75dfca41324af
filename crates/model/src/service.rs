//! The names of backend services.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

/// A service's name. It keeps its spelling, and compares without regard to case.
#[derive(Clone, Debug, Eq)]
pub struct ServiceName(Box<str>);

impl ServiceName {
    /// The name as it was spelled.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The one spelling that all spellings share.
    pub fn folded(&self) -> String {
        self.0.to_ascii_lowercase()
    }

    /// Checks a name without keeping it.
    pub fn check(name: &str) -> Result<(), ServiceNameError> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
        let valid = (1..=MAX_LENGTH).contains(&name.len()) && name.bytes().all(allowed);
        valid.then_some(()).ok_or(ServiceNameError)
    }
}

impl FromStr for ServiceName {
    type Err = ServiceNameError;

    fn from_str(name: &str) -> Result<Self, ServiceNameError> {
        Self::check(name).map(|()| Self(name.into()))
    }
}

impl PartialEq for ServiceName {
    fn eq(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(&other.0)
    }
}

impl Hash for ServiceName {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_usize(self.0.len());
        self.0.bytes().for_each(|byte| state.write_u8(byte.to_ascii_lowercase()));
    }
}

impl fmt::Display for ServiceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a service name is 1 to {MAX_LENGTH} letters, digits, '-' and '_'")]
pub struct ServiceNameError;

const MAX_LENGTH: usize = 64;

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn case_is_kept_but_does_not_distinguish() {
        let names = ["Shop", "SHOP"].map(|name| name.parse::<ServiceName>().unwrap());
        assert_eq!(names[0].as_str(), "Shop");
        assert_eq!(HashSet::from(names).len(), 1);
    }

    #[test]
    fn nothing_that_is_syntax_elsewhere_is_a_name() {
        for name in ["", "a:b", "a b", "{a}", "é", &"a".repeat(65)] {
            assert_eq!(name.parse::<ServiceName>(), Err(ServiceNameError), "{name}");
        }
    }
}
