//! The JSON of requests. A field that is not known is an error, since it is most likely a misspelling.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use tonic::Status;
use trunkline_proto::v1::{self, CallRequest, DisconnectRequest, SendRequest};

use crate::api::invalid;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Send {
    targets: Vec<String>,
    message: Message,
    ttl: Option<Time>,
    #[serde(default)]
    confirm: bool,
    #[serde(default)]
    receipt: bool,
    timeout: Option<Time>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Call {
    target: String,
    message: Message,
    timeout: Option<Time>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Disconnect {
    target: String,
    #[serde(default)]
    reason: String,
    #[serde(default)]
    revoke: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Message {
    id: String,
    service: String,
    r#type: String,
    text: Option<String>,
    /// It goes byte for byte, and may be `null`.
    #[serde(deserialize_with = "present")]
    json: Option<Box<RawValue>>,
    body: Option<String>,
    in_reply_to: String,
    error: String,
    headers: BTreeMap<String, String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a time is a number of seconds, or text such as \"10m\"")]
enum Time {
    Seconds(f64),
    Text(String),
}

impl Send {
    /// Returns it with how long to wait.
    pub(super) fn into_request(self) -> Result<(SendRequest, Option<Duration>), Status> {
        let Self { targets, message, ttl, confirm, receipt, timeout } = self;
        let ttl = duration("ttl", ttl)?.and_then(|ttl| ttl.try_into().ok());
        Ok((
            SendRequest { targets, message: Some(message.try_into()?), ttl, confirm, receipt },
            duration("timeout", timeout)?,
        ))
    }
}

impl Call {
    pub(super) fn into_request(self) -> Result<(CallRequest, Option<Duration>), Status> {
        Ok((
            CallRequest { target: self.target, message: Some(self.message.try_into()?) },
            duration("timeout", self.timeout)?,
        ))
    }
}

impl From<Disconnect> for DisconnectRequest {
    fn from(Disconnect { target, reason, revoke }: Disconnect) -> Self {
        Self { target, reason, revoke }
    }
}

impl TryFrom<Message> for v1::Message {
    type Error = Status;

    fn try_from(
        Message { id, service, r#type, text, json, body, in_reply_to, error, headers }: Message,
    ) -> Result<Self, Status> {
        let body = match (text, json, body) {
            (text, None, None) => text.unwrap_or_default().into_bytes(),
            (None, Some(json), None) => json.get().into(),
            (None, None, Some(body)) => BASE64_STANDARD
                .decode(body)
                .map_err(|_| invalid("message.body", "it is not Base64"))?,
            _ => {
                return Err(invalid(
                    "message",
                    "it can have only one of `text`, `json` and `body`",
                ));
            }
        };
        Ok(Self { id, service, r#type, body: body.into(), in_reply_to, error, headers })
    }
}

fn duration(field: &str, time: Option<Time>) -> Result<Option<Duration>, Status> {
    let duration = match time {
        None => return Ok(None),
        Some(Time::Seconds(seconds)) => Duration::try_from_secs_f64(seconds).ok(),
        Some(Time::Text(text)) => humantime::parse_duration(&text).ok(),
    };
    let is_sane = |duration: &Duration| !duration.is_zero() && duration.as_secs() < u32::MAX.into();
    duration
        .filter(is_sane)
        .map(Some)
        .ok_or_else(|| invalid(field, "expected a time above 0, such as 30 or \"10m\""))
}

fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}
