//! Between envelopes and the messages of the gRPC API.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde_json::value::{RawValue, to_raw_value};
use trunkline_model::{Format, Limits, Message};

use super::envelope::{Body, Envelope, Method, Status};
use super::{Code, Reason};

/// A JSON document is its own text, and any other is the text in its string.
pub(super) fn to_message(envelope: &Envelope, limits: &Limits) -> Result<Message, Reason> {
    let body = match envelope.document().map(RawValue::get) {
        Some(text) if text.starts_with('"') => serde_json::from_str::<String>(text)
            .map_err(|_| Code::Invalid.because("the string is not Unicode"))?
            .into(),
        json => Bytes::copy_from_slice(json.unwrap_or_default().as_bytes()),
    };
    let id = envelope.id.clone().unwrap_or_default();
    let mut message =
        Message { body, kind: envelope.mime.clone().unwrap_or_default(), ..Message::default() };
    let mut set =
        |name: &str, value: &str| drop(message.headers.insert(name.to_owned(), value.to_owned()));
    for (name, value) in &envelope.metadata {
        set(&if name == TRACEPARENT { name.clone() } else { format!("{METADATA}{name}") }, value);
    }
    if let (Some(from), Some(_)) = (&envelope.from, &envelope.pp) {
        set(ON_BEHALF_OF, from);
    }
    if let Body::Request { method, uri } = &envelope.body {
        set(METHOD, method.word());
        set(URI, uri);
    }
    if let Some(reason) = &envelope.reason {
        set(CODE, &reason.code.to_string());
        message.error = reason.text();
    }
    *if matches!(envelope.body, Body::Response { .. }) {
        &mut message.in_reply_to
    } else {
        &mut message.id
    } = id;

    if message.body.len() > limits.body_bytes {
        return Err(too_large(limits));
    }
    if message.metadata_len() > Limits::METADATA_BYTES {
        return Err(Code::Quota
            .because(format!("the metadata is too large: over {} bytes", Limits::METADATA_BYTES)));
    }
    Ok(message)
}

pub(super) fn too_large(limits: &Limits) -> Reason {
    Code::Quota
        .because(format!("the content is too large: over max-body ({} bytes)", limits.body_bytes))
}

/// What a backend's message is, if it answers no command. A call is always a command.
pub(super) fn body_of(message: &Message, is_call: bool) -> Body {
    let usual = if message.body.is_empty() { Method::Get } else { Method::Set };
    match message.header(METHOD).and_then(Method::from_word).or(is_call.then_some(usual)) {
        Some(method) => Body::Request {
            method,
            uri: message.header(URI).map_or_else(|| format!("/{}", message.service), str::to_owned),
        },
        None => Body::Message,
    }
}

/// The message has passed [`Format::Mime`].
pub(super) fn to_envelope(message: &Message, body: Body, domain: &str) -> Envelope {
    let metadata = message
        .headers
        .iter()
        .filter_map(|(name, value)| Some((name.strip_prefix(METADATA)?.to_owned(), value.clone())));
    let id = if matches!(body, Body::Response { .. } | Body::Notification { .. }) {
        &message.in_reply_to
    } else {
        &message.id
    };
    let mut envelope = Envelope {
        id: Some(id.clone()),
        from: Some(format!("{}@services.{domain}", message.service)),
        metadata: metadata.collect(),
        body,
        ..Envelope::default()
    };
    match envelope.body {
        Body::Notification { .. } | Body::Response { status: Status::Failure, .. } => {
            let code = message
                .header(CODE)
                .and_then(|code| code.parse().ok())
                .unwrap_or(Code::Application as i32);
            envelope.reason = Some(Reason { code, description: Some(message.error.clone()) });
        }
        Body::Message => (envelope.mime, envelope.content) = document(message).unzip(),
        _ if message.body.is_empty() && message.kind.is_empty() => {}
        _ => (envelope.mime, envelope.resource) = document(message).unzip(),
    }
    envelope
}

fn document(message: &Message) -> Option<(String, Box<RawValue>)> {
    let (body, text) = (&message.body, str::from_utf8(&message.body));
    let mime = match message.kind.as_str() {
        "" if Format::is_json_object(body) => "application/json",
        "" if text.is_ok() => "text/plain",
        "" => "application/octet-stream",
        mime => mime,
    };
    let value = match (Format::is_json_type(mime)?, text) {
        (true, text) => {
            serde_json::from_str(text.ok().filter(|text| !text.is_empty()).unwrap_or("{}"))
        }
        (false, Ok(text)) => to_raw_value(text),
        (false, Err(_)) => to_raw_value(&BASE64_STANDARD.encode(body)),
    };
    Some((mime.to_owned(), value.ok()?))
}

pub(super) const METHOD: &str = trunkline_model::header::METHOD;
const URI: &str = "uri";
const CODE: &str = "code";
const ON_BEHALF_OF: &str = "on-behalf-of";
const METADATA: &str = "metadata.";
const TRACEPARENT: &str = "traceparent";
