//! The frames of the Channel protocol.

use std::borrow::Cow;
use std::num::IntErrorKind;

use percent_encoding::percent_decode_str;
use trunkline_model::{
    AddressError, Message, Position, Publication, ServiceName, ServiceNameError, TopicName,
};
use uuid::Uuid;

use crate::{Close, CloseCause, Frame, SubscribeRefusal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    V1,
    /// V1 with ids on incoming messages, acknowledged OUT, calls and topics.
    V2,
}

/// A frame from a client.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Command<'a> {
    Helo {
        version: Version,
        ping_seconds: u64,
    },
    /// A first login, without credentials.
    Enrol,
    Auth {
        id: &'a str,
        key: &'a str,
    },
    Ping,
    DeviceChange {
        service: ServiceName,
        old_id: &'a str,
        old_key: &'a str,
        new_id: &'a str,
    },
    Out {
        service: ServiceName,
        id: &'a str,
        body: &'a [u8],
    },
    Reply {
        call: u64,
        body: &'a [u8],
    },
    Fail {
        call: u64,
        reason: &'a [u8],
    },
    Subscribe {
        topic: TopicName,
        after: Option<Position>,
    },
    Unsubscribe(TopicName),
}

impl<'a> Command<'a> {
    pub(super) fn parse(frame: &'a [u8], version: Version) -> Result<Self, ParseError> {
        let (verb, rest) = split(frame).map_or((frame, None), |(verb, rest)| (verb, Some(rest)));
        match verb {
            b"HELO" => Self::helo(Fields::new(rest, "HELO:v1:PINGINTERVAL")),
            b"AUTH" => Self::auth(Fields::new(rest, "AUTH: or AUTH:DEVICE-ID:KEY")),
            b"PING" => Fields::new(rest, "PING").end().map(|()| Self::Ping),
            b"OUT" => {
                let mut fields = Fields::new(rest, "OUT:SERVICE:MESSAGE-ID:BODY");
                Ok(Self::Out {
                    service: fields.text()?.parse()?,
                    id: fields.id()?,
                    body: fields.body()?,
                })
            }
            b"DEVICECHANGE" => {
                let mut fields = Fields::new(rest, "DEVICECHANGE:SERVICE:OLD-ID:OLD-KEY:NEW-ID");
                let service = fields.text()?.parse()?;
                let (old_id, old_key, new_id) = (fields.text()?, fields.text()?, fields.text()?);
                fields.end().map(|()| Self::DeviceChange { service, old_id, old_key, new_id })
            }
            _ if version == Version::V1 => Err(ParseError::UnknownCommand),
            b"REPLY" => {
                let mut fields = Fields::new(rest, "REPLY:CALL-NUMBER:BODY");
                Ok(Self::Reply { call: fields.number()?, body: fields.body()? })
            }
            b"FAIL" => {
                let mut fields = Fields::new(rest, "FAIL:CALL-NUMBER:REASON");
                Ok(Self::Fail { call: fields.number()?, reason: fields.body()? })
            }
            b"SUB" => {
                let mut fields = Fields::new(rest, "SUB:TOPIC or SUB:TOPIC:POSITION");
                let topic = fields.topic()?;
                let after =
                    fields.end().is_err().then(|| fields.number().map(Position)).transpose()?;
                fields.end().map(|()| Self::Subscribe { topic, after })
            }
            b"UNSUB" => {
                let mut fields = Fields::new(rest, "UNSUB:TOPIC");
                let topic = fields.topic()?;
                fields.end().map(|()| Self::Unsubscribe(topic))
            }
            _ => Err(ParseError::UnknownCommand),
        }
    }

    fn helo(mut fields: Fields<'a>) -> Result<Self, ParseError> {
        let version = match fields.text()? {
            "v1" => Version::V1,
            "v2" => Version::V2,
            _ => return Err(ParseError::UnsupportedVersion),
        };
        let ping_seconds = match fields.text()?.parse::<i64>() {
            Ok(seconds) => seconds.try_into().unwrap_or(0),
            Err(error) if *error.kind() == IntErrorKind::PosOverflow => u64::MAX,
            Err(error) if *error.kind() == IntErrorKind::NegOverflow => 0,
            Err(_) => return Err(ParseError::PingInterval),
        };
        fields.end().map(|()| Self::Helo { version, ping_seconds })
    }

    fn auth(mut fields: Fields<'a>) -> Result<Self, ParseError> {
        let id = fields.text()?;
        if id.is_empty() && fields.end().is_ok() {
            return Ok(Self::Enrol);
        }
        // Whatever follows the id is the key: a key of the wrong shape is merely a wrong key.
        Ok(Self::Auth { id, key: str::from_utf8(fields.body()?).unwrap_or_default() })
    }
}

/// A frame for a client.
#[derive(Debug)]
pub(super) enum Reply<'a> {
    Helo(Version),
    AuthSuccess,
    AuthNew { id: Uuid, key: &'a str },
    AuthInvalid,
    AuthRetry,
    AuthRedirect { host: &'a str },
    Pong,
    ChangeAck { service: &'a ServiceName },
    ChangeNack { service: &'a ServiceName },
    ChangeInvalid { service: &'a ServiceName },
    DeviceChanged { service: &'a ServiceName, id: Uuid },
    OutNack { service: &'a ServiceName, id: &'a str },
    OutAck { service: &'a ServiceName, id: &'a str },
    Incoming { version: Version, service: &'a str, message: &'a Message },
    Call { call: u64, message: &'a Message },
    Subscribed { topic: &'a TopicName, from: Position },
    NotSubscribed { topic: &'a TopicName, why: SubscribeRefusal },
    Unsubscribed { topic: &'a TopicName },
    Publication { topic: &'a TopicName, publication: &'a Publication },
    Missed { topic: &'a TopicName },
}

impl From<Reply<'_>> for Frame {
    fn from(reply: Reply<'_>) -> Self {
        Self::Text(match reply {
            Reply::Helo(Version::V1) => "HELO:v1".to_owned(),
            Reply::Helo(Version::V2) => "HELO:v2".to_owned(),
            Reply::AuthSuccess => "AUTH:SUCCESS".to_owned(),
            Reply::AuthNew { id, key } => format!("AUTH:NEW:{id}:{key}"),
            Reply::AuthInvalid => "AUTH:INVALID".to_owned(),
            Reply::AuthRetry => "AUTH:RETRY".to_owned(),
            Reply::AuthRedirect { host } => format!("AUTH:REDIRECT:{host}"),
            Reply::Pong => "PONG".to_owned(),
            Reply::ChangeAck { service } => format!("DEVICECHANGE:{service}:ACK"),
            Reply::ChangeNack { service } => format!("DEVICECHANGE:{service}:NACK"),
            Reply::ChangeInvalid { service } => format!("DEVICECHANGE:{service}:INVALID"),
            Reply::DeviceChanged { service, id } => format!("DEVICECHANGED:{service}:{id}"),
            Reply::OutNack { service, id } => format!("OUT:{service}:{id}:NACK"),
            Reply::OutAck { service, id } => format!("OUT:{service}:{id}:ACK"),
            Reply::Subscribed { topic, from } => {
                format!("SUB:{}:ACK:{from}", escape(topic.as_str()))
            }
            Reply::NotSubscribed { topic, why } => {
                let why = match why {
                    SubscribeRefusal::Denied => "DENIED",
                    SubscribeRefusal::TooMany => "LIMIT",
                    SubscribeRefusal::Unavailable => "NACK",
                };
                format!("SUB:{}:{why}", escape(topic.as_str()))
            }
            Reply::Unsubscribed { topic } => format!("UNSUB:{}:ACK", escape(topic.as_str())),
            Reply::Missed { topic } => format!("MISSED:{}", escape(topic.as_str())),

            Reply::Incoming { version: Version::V1, service, message } => {
                return with_body(["INC", service], message);
            }
            Reply::Incoming { version: Version::V2, service, message } => {
                return with_body(["INC", service, &escape(&message.id)], message);
            }
            Reply::Call { call, message } => {
                return with_body(["CALL", &message.service, &call.to_string()], message);
            }
            Reply::Publication { topic, publication: Publication { position, message, .. } } => {
                return with_body(
                    [
                        "PUB",
                        &escape(topic.as_str()),
                        &position.to_string(),
                        &message.service,
                        &escape(&message.id),
                    ],
                    message,
                );
            }
        })
    }
}

fn with_body<const N: usize>(fields: [&str; N], message: &Message) -> Frame {
    let mut frame = Vec::with_capacity(
        fields.iter().map(|field| field.len() + 1).sum::<usize>() + message.body.len(),
    );
    for field in fields {
        frame.extend_from_slice(field.as_bytes());
        frame.push(b':');
    }
    frame.extend_from_slice(&message.body);
    Frame::text_if_possible(frame)
}

/// Makes any text fit in one field.
fn escape(text: &str) -> Cow<'_, str> {
    if text.contains(['%', ':']) {
        text.replace('%', "%25").replace(':', "%3A").into()
    } else {
        text.into()
    }
}

/// A device id in the one form that is ever issued, in either case.
pub(super) fn device_id(text: &str) -> Option<Uuid> {
    Uuid::try_parse(text).ok().filter(|_| text.len() == 36)
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum ParseError {
    #[error("unknown command")]
    UnknownCommand,
    #[error("expected {0}")]
    Shape(&'static str),
    #[error("this server speaks v1 and v2")]
    UnsupportedVersion,
    #[error("PINGINTERVAL must be an integer")]
    PingInterval,
    #[error("a message id is 1 to {MAX_ID_BYTES} bytes")]
    MessageId,
    #[error("bad topic: {0}")]
    Topic(#[from] AddressError),
    #[error(transparent)]
    Service(#[from] ServiceNameError),
}

impl From<ParseError> for Close {
    fn from(error: ParseError) -> Self {
        let cause = match error {
            ParseError::UnsupportedVersion => CloseCause::UnsupportedVersion,
            _ => CloseCause::Malformed,
        };
        Self::new(cause, error.to_string())
    }
}

/// What follows a frame's verb, read from left to right.
struct Fields<'a> {
    rest: Option<&'a [u8]>,
    shape: &'static str,
}

impl<'a> Fields<'a> {
    fn new(rest: Option<&'a [u8]>, shape: &'static str) -> Self {
        Self { rest, shape }
    }

    fn text(&mut self) -> Result<&'a str, ParseError> {
        let mut field = self.body()?;
        if let Some((first, rest)) = split(field) {
            (field, self.rest) = (first, Some(rest));
        }
        str::from_utf8(field).map_err(|_| ParseError::Shape(self.shape))
    }

    fn id(&mut self) -> Result<&'a str, ParseError> {
        Some(self.text()?)
            .filter(|id| (1..=MAX_ID_BYTES).contains(&id.len()))
            .ok_or(ParseError::MessageId)
    }

    fn number(&mut self) -> Result<u64, ParseError> {
        self.text()?.parse().map_err(|_| ParseError::Shape(self.shape))
    }

    fn topic(&mut self) -> Result<TopicName, ParseError> {
        Ok(TopicName::new(
            &percent_decode_str(self.text()?).decode_utf8().map_err(|_| AddressError::BadEscape)?,
        )?)
    }

    /// All that is left, colons included.
    fn body(&mut self) -> Result<&'a [u8], ParseError> {
        self.rest.take().ok_or(ParseError::Shape(self.shape))
    }

    fn end(&self) -> Result<(), ParseError> {
        self.rest.map_or(Ok(()), |_| Err(ParseError::Shape(self.shape)))
    }
}

fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = bytes.iter().position(|&byte| byte == b':')?;
    Some((&bytes[..colon], &bytes[colon + 1..]))
}

const MAX_ID_BYTES: usize = 256;
