//! Reading a client's frame, in either dialect, into envelopes of one form.

use std::borrow::Cow;
use std::io::Read;

use bytes::Bytes;
use flate2::read::MultiGzDecoder;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use trunkline_model::Limits;

use super::Dialect;
use crate::json::{brief, check_depth, object, present};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum Kind {
    Hello,
    #[default]
    Auth,
    Send,
    Request,
    Resolve,
    Reject,
    Ack,
    Nack,
    Ack2,
    Sub,
    Unsub,
    Ping,
    Pong,
}

/// What a dialect lacks, or a kind does not use, is empty.
#[derive(Debug, Default)]
pub(super) struct Envelope {
    pub(super) kind: Kind,
    pub(super) token: Option<String>,
    /// Its token is the one that is being checked.
    pub(super) is_bearer: bool,
    pub(super) session: Option<String>,
    /// What follows this HELLO must not run in a new session.
    pub(super) expects_session: bool,
    pub(super) app: Option<Box<(String, String)>>,
    /// Or the topic.
    pub(super) endpoint: String,
    pub(super) trace: String,
    /// The client's id for it: `cmid`, or the draft's `correlationId`.
    pub(super) id: String,
    /// What it refers to: the messages that it acknowledges or answers, or the last seen on a topic.
    pub(super) about: Vec<String>,
    pub(super) body: Bytes,
    /// A NACK's description, a ping's id as JSON, or the draft's `replyToId`.
    pub(super) note: String,
    pub(super) timeout_millis: Option<u64>,
    pub(super) debug: Option<u32>,
}

impl Envelope {
    /// Roughly the memory that it takes, where a client chooses the size.
    pub(super) fn weight(&self) -> usize {
        let texts = self
            .token
            .iter()
            .chain(&self.session)
            .chain(&self.about)
            .chain([&self.trace, &self.note]);
        self.body.len() + texts.map(String::len).sum::<usize>()
    }

    pub(super) fn needs_token(&self) -> bool {
        matches!(
            self.kind,
            Kind::Send | Kind::Request | Kind::Resolve | Kind::Reject | Kind::Sub | Kind::Unsub
        )
    }
}

/// The well-formed envelopes of a frame, and the first fault in it.
#[derive(Debug, Default)]
pub(super) struct Pipeline {
    pub(super) envelopes: Vec<Envelope>,
    pub(super) fault: Option<String>,
}

impl Pipeline {
    pub(super) fn read(frame: &[u8], dialect: Dialect, max_depth: usize) -> Self {
        let mut pipeline = Self::default();
        let read = |json: &RawValue| match dialect {
            Dialect::Draft => object::<Draft>(json.get().as_bytes())?.try_into(),
            Dialect::Released => object::<Released>(json.get().as_bytes())?.try_into(),
        };
        match check_depth(frame, max_depth).and_then(|()| items(frame)) {
            Ok(items) => {
                let mut ids = 0;
                for envelope in items.into_iter().map(|json| read(json).and_then(check)) {
                    ids += envelope.as_ref().map_or(0, |envelope| envelope.about.len());
                    if ids > MAX_ENVELOPES {
                        pipeline.fault =
                            Some(format!("a frame may name {MAX_ENVELOPES} ids at most"));
                        break;
                    }

                    match envelope {
                        Ok(envelope) => pipeline.envelopes.push(envelope),
                        Err(fault) => drop(pipeline.fault.get_or_insert(fault)),
                    }
                }
            }
            Err(fault) => pipeline.fault = Some(fault),
        }
        // The released client's last token is for its whole frame.
        if dialect == Dialect::Released
            && let Some(token) =
                pipeline.envelopes.iter_mut().filter_map(|envelope| envelope.token.take()).last()
        {
            pipeline.envelopes[0].token = Some(token);
        }
        pipeline
    }
}

/// By the first envelope, if that says.
pub(super) fn dialect_of(frame: &[u8]) -> Option<Dialect> {
    #[derive(Deserialize)]
    struct Keys {
        t: Option<IgnoredAny>,
        r#type: Option<IgnoredAny>,
    }
    let keys: Keys = object(items(frame).ok()?.first()?.get().as_bytes()).ok()?;
    keys.t.map(|_| Dialect::Released).or(keys.r#type.map(|_| Dialect::Draft))
}

pub(super) enum InflateError {
    NotGzip,
    TooLarge,
}

/// It stops at the limit, whatever the frame would have become.
pub(super) fn inflate(frame: &[u8], limit: usize) -> Result<Cow<'static, [u8]>, InflateError> {
    let mut json = Vec::new();
    MultiGzDecoder::new(frame)
        .take(limit as u64 + 1)
        .read_to_end(&mut json)
        .map_err(|_| InflateError::NotGzip)?;
    if json.len() > limit { Err(InflateError::TooLarge) } else { Ok(json.into()) }
}

fn items(frame: &[u8]) -> Result<Vec<&RawValue>, String> {
    let unreadable = |error| format!("a frame is a JSON array of envelopes: {}", brief(&error));
    // Counting takes no memory.
    if frame.len() > 2 * MAX_ENVELOPES
        && serde_json::from_slice::<Vec<IgnoredAny>>(frame).map_err(unreadable)?.len()
            > MAX_ENVELOPES
    {
        return Err(format!("a frame may have {MAX_ENVELOPES} envelopes at most"));
    }
    serde_json::from_slice(frame).map_err(unreadable)
}

fn check(envelope: Envelope) -> Result<Envelope, String> {
    let Envelope { endpoint, id, trace, note, about, .. } = &envelope;
    if about.iter().any(|id| id.len() > SMID_BYTES) {
        return Err(format!("an `smid` is at most {SMID_BYTES} bytes"));
    }
    if endpoint.len().max(id.len()) > ID_BYTES
        || trace.len() > TRACE_BYTES
        || (envelope.kind != Kind::Nack && note.len() > ID_BYTES)
    {
        return Err(format!("an id is at most {ID_BYTES} bytes, and a trace id {TRACE_BYTES}"));
    }
    Ok(envelope)
}

#[derive(Deserialize)]
struct Released<'a> {
    t: Kind,
    auth: Option<String>,
    sid: Option<String>,
    clv: Option<String>,
    an: Option<String>,
    av: Option<String>,
    eid: Option<String>,
    tid: Option<String>,
    cmid: Option<Id>,
    smid: Option<Id>,
    #[serde(borrow)]
    ids: Option<&'a RawValue>,
    #[serde(default, borrow, deserialize_with = "present")]
    msg: Option<&'a RawValue>,
    to: Option<f64>,
    #[serde(borrow)]
    x: Option<&'a RawValue>,
    desc: Option<String>,
    rd: Option<u32>,
}

/// `7` and `"7"` are one id.
#[derive(Deserialize)]
#[serde(untagged, expecting = "an id is a string or a number")]
enum Id {
    Text(String),
    Number(serde_json::Number),
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        match id {
            Id::Text(text) => text,
            Id::Number(number) => number.to_string(),
        }
    }
}

impl TryFrom<Released<'_>> for Envelope {
    type Error = String;

    fn try_from(fields: Released<'_>) -> Result<Self, String> {
        let mut envelope = Self {
            kind: fields.t,
            token: fields.auth,
            debug: fields.rd,
            body: body(fields.msg),
            ..Self::default()
        };
        match fields.t {
            Kind::Hello => {
                required("clv", fields.clv)?;
                envelope.app =
                    Some((required("an", fields.an)?, required("av", fields.av)?).into());
                envelope.session = fields.sid;
            }
            Kind::Auth => envelope.token = Some(required("auth", envelope.token)?),
            Kind::Send | Kind::Request => {
                (envelope.endpoint, envelope.trace, envelope.id) = (
                    fields.eid.unwrap_or_default(),
                    required("tid", fields.tid)?,
                    required("cmid", fields.cmid)?,
                );
                envelope.timeout_millis = fields.to.map(|millis| millis as u64);
            }
            Kind::Resolve | Kind::Reject => {
                (envelope.trace, envelope.id, envelope.about) = (
                    fields.tid.unwrap_or_default(),
                    required("cmid", fields.cmid)?,
                    vec![required("smid", fields.smid)?],
                );
            }
            Kind::Ack | Kind::Nack | Kind::Ack2 => {
                envelope.about = match (
                    if fields.t == Kind::Ack2 { fields.cmid } else { fields.smid },
                    fields.ids,
                ) {
                    (Some(id), None) => vec![id.into()],
                    (None, Some(ids)) => id_list(ids)?,
                    _ => return Err("an acknowledgement has either one id or `ids`".to_owned()),
                };
                // Each id gets a copy.
                let (desc, room) = (
                    fields.desc.filter(|_| fields.t == Kind::Nack).unwrap_or_default(),
                    (DESC_BYTES / envelope.about.len().max(1)).max(ID_BYTES),
                );
                desc[..desc.floor_char_boundary(room)].clone_into(&mut envelope.note);
            }
            Kind::Sub | Kind::Unsub => {
                (envelope.endpoint, envelope.about) = (
                    required("eid", fields.eid)?,
                    fields.smid.into_iter().map(Into::into).collect(),
                )
            }
            Kind::Ping | Kind::Pong => {
                envelope.note = fields.x.map(|x| x.get().to_owned()).unwrap_or_default()
            }
        }
        Ok(envelope)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Draft<'a> {
    r#type: String,
    sub_type: Option<String>,
    #[serde(rename = "jwt_access_token")]
    token: Option<String>,
    session_id: Option<String>,
    app_name: Option<String>,
    app_version: Option<String>,
    endpoint_id: Option<String>,
    reply_to_id: Option<String>,
    trace_id: Option<String>,
    correlation_id: Option<Id>,
    #[serde(default, borrow, deserialize_with = "present")]
    message: Option<&'a RawValue>,
}

impl TryFrom<Draft<'_>> for Envelope {
    type Error = String;

    fn try_from(fields: Draft<'_>) -> Result<Self, String> {
        let kind = match fields.r#type.as_str() {
            "HELLO" | "CONNECT" | "CONNECT_EXPECT" => Kind::Hello,
            "SEND" => Kind::Send,
            "REQUEST" => Kind::Request,
            _ => return Err("`type` must be HELLO, SEND or REQUEST".to_owned()),
        };
        let expects_session = kind == Kind::Hello
            && (fields.r#type == "CONNECT_EXPECT"
                || fields.sub_type.as_deref() == Some("EXPECT_EXISTING"));
        if expects_session && fields.session_id.is_none() {
            return Err("EXPECT_EXISTING needs a `sessionId`".to_owned());
        }
        Ok(Self {
            kind,
            expects_session,
            token: fields.token,
            session: fields.session_id,
            app: (kind == Kind::Hello).then(|| {
                (fields.app_name.unwrap_or_default(), fields.app_version.unwrap_or_default()).into()
            }),
            endpoint: if kind == Kind::Hello {
                String::new()
            } else {
                required("endpointId", fields.endpoint_id)?
            },
            trace: fields.trace_id.unwrap_or_default(),
            id: if kind == Kind::Request {
                required("correlationId", fields.correlation_id)?
            } else {
                fields.correlation_id.map(Into::into).unwrap_or_default()
            },
            body: body(fields.message),
            note: fields.reply_to_id.unwrap_or_default(),
            ..Self::default()
        })
    }
}

fn required(key: &str, value: Option<impl Into<String>>) -> Result<String, String> {
    let is_id = key.ends_with("id") && key != "tid" || key.ends_with("Id");
    value
        .map(Into::into)
        .filter(|value| !is_id || !value.is_empty())
        .ok_or_else(|| format!("`{key}` is missing"))
}

fn id_list(json: &RawValue) -> Result<Vec<String>, String> {
    let id = |json: &RawValue| serde_json::from_str::<Id>(json.get()).ok().map(String::from);
    let ids = items(json.get().as_bytes()).ok().and_then(|ids| ids.into_iter().map(id).collect());
    ids.ok_or_else(|| format!("`ids` is an array of {MAX_ENVELOPES} ids at most"))
}

fn body(json: Option<&RawValue>) -> Bytes {
    Bytes::copy_from_slice(json.map_or("", RawValue::get).as_bytes())
}

const MAX_ENVELOPES: usize = 32_768;
const ID_BYTES: usize = 256;
const TRACE_BYTES: usize = 2048;

const DESC_BYTES: usize = 4096;
/// One holds the id of a backend's message.
const SMID_BYTES: usize = Limits::METADATA_BYTES + 256;
