//! Reading an envelope, whatever the order of its keys, into a shape that every client can decode.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use trunkline_model::Format;

use super::{Code, Reason};
use crate::Frame;
use crate::json::{check_depth, object, to_text};

#[derive(Clone, Debug, Default, Serialize)]
pub(super) struct Envelope {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) pp: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) to: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) metadata: BTreeMap<String, String>,
    #[serde(flatten)]
    pub(super) body: Body,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) reason: Option<Reason>,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub(super) mime: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) content: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) resource: Option<Box<RawValue>>,
}

/// What only one kind of envelope has.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(untagged)]
pub(super) enum Body {
    #[default]
    Message,
    Notification {
        event: Event,
    },
    Request {
        method: Method,
        uri: String,
    },
    Response {
        method: Method,
        status: Status,
    },
    Session(Box<SessionBody>),
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct SessionBody {
    pub(super) state: State,
    #[serde(skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    pub(super) encryption_options: Vec<&'static str>,
    #[serde(skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    pub(super) compression_options: Vec<&'static str>,
    #[serde(skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    pub(super) scheme_options: Vec<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) encryption: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) compression: Option<String>,
    #[serde(skip_serializing)]
    pub(super) scheme: Option<String>,
    #[serde(skip_serializing)]
    pub(super) authentication: Option<Box<RawValue>>,
}

/// Defines an enum with its names on the wire.
macro_rules! words {
    ($(#[$meta:meta])* $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
        pub(super) enum $name { $($(#[$variant_meta])* #[serde(rename = $word)] $variant),+ }

        #[allow(dead_code, reason = "not every one is named outside JSON")]
        impl $name {
            pub(super) fn word(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }

            pub(super) fn from_word(word: &str) -> Option<Self> {
                match word { $($word => Some(Self::$variant),)+ _ => None }
            }
        }
    };
}

words!(Event { Accepted = "accepted", Validated = "validated", Authorized = "authorized", Dispatched = "dispatched", Received = "received", Consumed = "consumed", Failed = "failed" });
words!(Method { Get = "get", Set = "set", Merge = "merge", Delete = "delete", Subscribe = "subscribe", Unsubscribe = "unsubscribe", Observe = "observe" });
words!(Status { Success = "success", Failure = "failure" });
words!(#[derive(Default)] State { #[default] New = "new", Negotiating = "negotiating", Authenticating = "authenticating", Established = "established", Finishing = "finishing", Finished = "finished", Failed = "failed" });

/// An envelope that cannot be used, and what a failure could be addressed to.
#[derive(Debug)]
pub(super) struct Invalid {
    pub(super) id: Option<String>,
    pub(super) answer: Answerable,
    pub(super) reason: Reason,
}

/// How the sender of an envelope is told of its failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answerable {
    ByNotification,
    ByResponse(Method),
    /// It is itself an answer, or asks for none.
    Not,
    /// It is not clear what it is.
    Unknown,
}

impl Envelope {
    pub(super) fn read(frame: &[u8], max_depth: usize) -> Result<Self, Invalid> {
        let unreadable = |why| Invalid {
            id: None,
            answer: Answerable::Unknown,
            reason: Code::Invalid.because(why),
        };
        let fields = Fields(object(frame).map_err(unreadable)?);
        let id = fields
            .text("id", Code::Invalid)
            .map_err(|reason| Invalid { reason, ..unreadable(String::new()) })?;
        check_depth(frame, max_depth)
            .map_err(|why| Code::Invalid.because(why))
            .and_then(|()| fields.envelope(frame, id.clone()))
            .map_err(|reason| Invalid { id, answer: fields.answerable(), reason })
    }

    pub(super) fn session(id: &str, server: String, body: SessionBody) -> Self {
        Self {
            id: Some(id.to_owned()),
            from: Some(server),
            body: Body::Session(body.into()),
            ..Self::default()
        }
    }

    pub(super) fn answerable(&self) -> Answerable {
        match self.body {
            Body::Message => Answerable::ByNotification,
            Body::Request { method, .. } if method != Method::Observe => {
                Answerable::ByResponse(method)
            }
            _ => Answerable::Not,
        }
    }

    /// A message's content, or a command's resource.
    pub(super) fn document(&self) -> Option<&RawValue> {
        self.content.as_deref().or(self.resource.as_deref())
    }

    pub(super) fn frame(&self) -> Frame {
        Frame::Text(to_text(self))
    }
}

impl From<State> for SessionBody {
    fn from(state: State) -> Self {
        Self { state, ..Self::default() }
    }
}

struct Fields<'a>(BTreeMap<Cow<'a, str>, &'a RawValue>);

impl Fields<'_> {
    fn envelope(&self, frame: &[u8], id: Option<String>) -> Result<Envelope, Reason> {
        let [from, pp, to] = ["from", "pp", "to"].map(|key| self.text(key, Code::BadAddress));
        let mut envelope = Envelope {
            id,
            from: from?,
            pp: pp?,
            to: to?,
            metadata: self.metadata()?,
            ..Envelope::default()
        };
        match self.kinds()[..] {
            ["content"] => {
                let document = self
                    .document("content")?
                    .ok_or_else(|| Code::NoDocument.because("`content` is null"))?;
                (envelope.mime, envelope.content) = (Some(document.0), Some(document.1));
            }
            ["event"] => {
                let event = self.required("event", Code::Invalid)?;
                (envelope.body, envelope.reason) =
                    (Body::Notification { event }, (event == Event::Failed).then(|| self.reason()));
            }
            ["method"] => {
                let method = self.required("method", Code::BadMethodOrUri)?;
                envelope.body = match self.status() {
                    Some(_) => {
                        Body::Response { method, status: self.required("status", Code::BadStatus)? }
                    }
                    None => Body::Request { method, uri: self.uri()? },
                };
                envelope.reason =
                    matches!(envelope.body, Body::Response { status: Status::Failure, .. })
                        .then(|| self.reason());
                (envelope.mime, envelope.resource) = self.document("resource")?.unzip();
            }
            ["state"] => {
                envelope.body =
                    Body::Session(object(frame).map_err(|why| Code::Invalid.because(why))?)
            }
            _ => {
                return Err(Code::Invalid.because(
                    "an envelope has exactly one of `content`, `event`, `method` and `state`",
                ));
            }
        }
        let needs_id = !matches!(
            envelope.body,
            Body::Message | Body::Session(_) | Body::Request { method: Method::Observe, .. }
        );
        if needs_id && envelope.id.is_none() {
            return Err(Code::Invalid.because("it needs an `id`"));
        }
        Ok(envelope)
    }

    fn kinds(&self) -> Vec<&'static str> {
        let has = |key: &&str| {
            self.raw(key).is_some() || (*key == "content" && self.0.contains_key(*key))
        };
        ["content", "event", "method", "state"].into_iter().filter(has).collect()
    }

    fn answerable(&self) -> Answerable {
        match (&self.kinds()[..], self.get("method", Code::Invalid)) {
            (["content"], _) => Answerable::ByNotification,
            (["event"], _) | (["method"], Ok(Some(Method::Observe))) => Answerable::Not,
            (["method"], _) if self.status().is_some() => Answerable::Not,
            // A response must name a method that its client can decode.
            (["method"], method) => {
                Answerable::ByResponse(method.ok().flatten().unwrap_or(Method::Get))
            }
            _ => Answerable::Unknown,
        }
    }

    /// The C# client may call a request `pending`.
    fn status(&self) -> Option<&RawValue> {
        self.raw("status").filter(|status| status.get() != r#""pending""#)
    }

    fn uri(&self) -> Result<String, Reason> {
        let is_escape =
            |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
        let is_uri = |uri: &String| {
            (uri.starts_with('/') || uri.starts_with("lime://"))
                && !uri.contains(char::is_control)
                && uri.split('%').skip(1).all(is_escape)
        };
        let uri = self.text("uri", Code::BadMethodOrUri)?.filter(is_uri);
        uri.ok_or_else(|| {
            Code::BadMethodOrUri
                .because("a request needs a `uri`: /path, or lime://name@domain/path")
        })
    }

    fn document(&self, key: &str) -> Result<Option<(String, Box<RawValue>)>, Reason> {
        let Some(value) = self.raw(key) else { return Ok(None) };
        let mime = self.text("type", Code::BadType)?.unwrap_or_default();
        let is_json = Format::is_json_type(&mime)
            .ok_or_else(|| Code::BadType.because(format!("`{key}` needs a MIME `type`")))?;
        match value.get().as_bytes().first() {
            Some(b'{') if is_json => Ok(Some((mime, value.to_owned()))),
            Some(b'"') if !is_json => Ok(Some((mime, value.to_owned()))),
            _ => Err(Code::Invalid.because(format!(
                "`{key}` is an object under a JSON type, and a string under any other"
            ))),
        }
    }

    /// Typed clients can decode only strings here.
    fn metadata(&self) -> Result<BTreeMap<String, String>, Reason> {
        let entries: BTreeMap<String, Option<Box<RawValue>>> =
            self.get("metadata", Code::Invalid)?.unwrap_or_default();
        let text = |value: Box<RawValue>| {
            serde_json::from_str(value.get()).unwrap_or_else(|_| value.get().to_owned())
        };
        Ok(entries.into_iter().filter_map(|(key, value)| Some((key, text(value?)))).collect())
    }

    fn reason(&self) -> Reason {
        let from_text = || {
            self.get::<String>("reason", Code::Invalid)
                .ok()
                .flatten()
                .map(|text| Reason::from_text(&text))
        };
        self.get("reason", Code::Invalid)
            .ok()
            .flatten()
            .or_else(from_text)
            .unwrap_or(Reason { code: Code::Unspecified as i32, description: None })
    }

    fn text(&self, key: &str, code: Code) -> Result<Option<String>, Reason> {
        match self.get::<String>(key, code)? {
            Some(text) if text.len() > FIELD_BYTES => {
                Err(code.because(format!("`{key}` is over {FIELD_BYTES} bytes")))
            }
            text => Ok(text.filter(|text| !text.is_empty())),
        }
    }

    fn required<T: DeserializeOwned>(&self, key: &str, code: Code) -> Result<T, Reason> {
        self.get(key, code)?.ok_or_else(|| code.because(format!("`{key}` is missing")))
    }

    fn get<T: DeserializeOwned>(&self, key: &str, code: Code) -> Result<Option<T>, Reason> {
        let value = self.raw(key).map(|raw| serde_json::from_str(raw.get())).transpose();
        value.map_err(|error| code.because(format!("`{key}`: {}", crate::json::brief(&error))))
    }

    fn raw(&self, key: &str) -> Option<&RawValue> {
        self.0.get(key).copied().filter(|raw| raw.get() != "null")
    }
}

const FIELD_BYTES: usize = 2048;
