//! What a connection's protocol can carry.

use serde_json::value::RawValue;

use crate::{Message, Scheme};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Abilities {
    /// It can match a reply to a request.
    pub takes_calls: bool,
    /// It has acknowledgements of its own, so a pong confirms nothing.
    pub acknowledges: bool,
    pub format: Format,
    pub largest_body: Option<u32>,
}

/// What a body must be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Opaque,
    /// JSON, or empty.
    Json,
    /// What its MIME type says, and small enough for one LIME envelope.
    Mime,
}

impl Abilities {
    /// The error is the reason for rejecting the message.
    pub fn check(&self, message: &Message) -> Result<(), &'static str> {
        self.check_size(message).and_then(|()| self.format.check(message))
    }

    pub fn check_size(&self, message: &Message) -> Result<(), &'static str> {
        let fits = self.largest_body.is_none_or(|largest| message.body.len() <= largest as usize);
        fits.then_some(()).ok_or("the body is too large for this client")
    }
}

impl Format {
    /// Some real LIME clients hang up on an envelope of much more.
    pub const ENVELOPE_BYTES: usize = 999_999;

    /// What all of a realm's clients need, and so can be checked before a message is stored.
    pub fn of(scheme: Scheme) -> Self {
        match scheme {
            Scheme::Device | Scheme::Pcp => Self::Opaque,
            Scheme::Lime => Self::Mime,
            Scheme::Mats => Self::Json,
        }
    }

    /// The error is the reason for rejecting the message.
    pub fn check(self, message: &Message) -> Result<(), &'static str> {
        // A failure is sent in place of its body.
        let has_body = !message.body.is_empty() && message.error.is_empty();
        match self {
            Self::Json if has_body && json(&message.body).is_none() => {
                Err("the client's protocol carries only JSON")
            }
            // Only a service's: what a client sent was checked by its own session.
            Self::Mime if !message.service.is_empty() => check_mime(message),
            _ => Ok(()),
        }
    }

    /// `None` if it is not a MIME type.
    pub fn is_json_type(mime: &str) -> Option<bool> {
        let (kind, subtype) = mime.split(';').next()?.trim().split_once('/')?;
        let is_token = |token: &str| {
            !token.is_empty()
                && token
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"!#$&^_.+-".contains(&byte))
        };
        let is_json =
            subtype.rsplit('+').next().is_some_and(|suffix| suffix.eq_ignore_ascii_case("json"));
        (is_token(kind) && is_token(subtype)).then_some(is_json)
    }

    pub fn is_json_object(body: &[u8]) -> bool {
        json(body).is_some_and(|value| value.get().starts_with('{'))
    }
}

fn check_mime(message: &Message) -> Result<(), &'static str> {
    let Message { kind, body, .. } = message;
    let is_json =
        !kind.is_empty() && Format::is_json_type(kind).ok_or("the type must be a MIME type")?;
    if is_json && !body.is_empty() && !Format::is_json_object(body) {
        return Err("under a JSON type, the body must be a JSON object");
    }
    let escaped = |byte: &u8| match byte {
        b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 2,
        ..0x20 => 6,
        _ => 1,
    };
    let content = match str::from_utf8(body) {
        _ if is_json => body.len(),
        Ok(_) => body.iter().map(escaped).sum(),
        Err(_) => body.len().div_ceil(3) * 4,
    };
    let fits = content + 6 * message.metadata_len() + ADDRESSES_BYTES <= Format::ENVELOPE_BYTES;
    fits.then_some(())
        .ok_or("the message is too large: a LIME envelope stays under 1,000,000 bytes")
}

fn json(body: &[u8]) -> Option<&RawValue> {
    serde_json::from_slice(body).ok()
}

/// Room for `from`, `to` and the envelope's keys.
const ADDRESSES_BYTES: usize = 3 * 1024;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mime_body_must_match_its_type_and_fit_once_escaped() {
        let passes = |kind: &str, body: Vec<u8>| {
            Format::Mime
                .check(&Message {
                    service: "shop".into(),
                    kind: kind.into(),
                    body: body.into(),
                    ..Message::default()
                })
                .is_ok()
        };
        assert!(
            passes("application/vnd.a+JSON; charset=utf-8", b" {}".into())
                && passes("", b"[".into())
        );
        assert!(!passes("application/json", b"[]".into()) && !passes("Shop.order", b"".into()));
        assert!(
            passes("text/plain", vec![b'x'; 990_000]) && !passes("text/plain", vec![b'"'; 500_000])
        );
        assert!(
            passes("image/png", vec![0xff; 740_000]) && !passes("image/png", vec![0xff; 750_000])
        );
    }
}
