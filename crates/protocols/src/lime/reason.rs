//! Why something failed.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Reason {
    pub code: i32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
}

/// The standard codes that the server uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Unspecified = 1,
    Session = 11,
    Registration = 12,
    Authentication = 13,
    WrongState = 15,
    Timeout = 16,
    Negotiation = 17,
    Invalid = 21,
    NoDocument = 22,
    BadType = 23,
    BadStatus = 24,
    BadAddress = 26,
    BadMethodOrUri = 27,
    NotAuthorized = 32,
    Quota = 34,
    NoRecipient = 42,
    NoRoute = 44,
    Dispatch = 51,
    Command = 61,
    UnknownResource = 62,
    UnknownMethod = 63,
    BadArgument = 64,
    NotAllowed = 66,
    NotFound = 67,
    Application = 101,
}

impl Code {
    pub fn because(self, description: impl Into<String>) -> Reason {
        Reason { code: self as i32, description: Some(description.into()) }
    }
}

impl Reason {
    /// The Python client sends a reason as the text `boom (Code 101)`.
    pub(super) fn from_text(text: &str) -> Self {
        let parts = text.strip_suffix(')').and_then(|rest| rest.rsplit_once(" (Code "));
        match parts.and_then(|(description, code)| Some((description, code.parse().ok()?))) {
            Some((description, code)) => Self { code, description: Some(description.to_owned()) },
            None => Code::Unspecified.because(text),
        }
    }

    /// Never empty, and never long.
    pub(super) fn text(&self) -> String {
        match self.description.as_deref() {
            None | Some("") => format!("code {}", self.code),
            Some(text) => text[..text.floor_char_boundary(4096)].to_owned(),
        }
    }
}
