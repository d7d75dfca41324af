//! The frames of the Channel protocol.

use std::num::IntErrorKind;

use trunkline_model::{ServiceName, ServiceNameError};
use uuid::Uuid;

use crate::{Close, CloseCause, Frame};

/// A frame from a client.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Command<'a> {
    Helo {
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
}

impl<'a> Command<'a> {
    pub(super) fn parse(frame: &'a [u8]) -> Result<Self, ParseError> {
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
            _ => Err(ParseError::UnknownCommand),
        }
    }

    fn helo(mut fields: Fields<'a>) -> Result<Self, ParseError> {
        if fields.text()? != "v1" {
            return Err(ParseError::UnsupportedVersion);
        }
        let ping_seconds = match fields.text()?.parse::<i64>() {
            Ok(seconds) => seconds.try_into().unwrap_or(0),
            Err(error) if *error.kind() == IntErrorKind::PosOverflow => u64::MAX,
            Err(error) if *error.kind() == IntErrorKind::NegOverflow => 0,
            Err(_) => return Err(ParseError::PingInterval),
        };
        fields.end().map(|()| Self::Helo { ping_seconds })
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
    Helo,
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
    Incoming { service: &'a str, body: &'a [u8] },
}

impl From<Reply<'_>> for Frame {
    fn from(reply: Reply<'_>) -> Self {
        Self::Text(match reply {
            Reply::Helo => "HELO:v1".to_owned(),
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
            Reply::Incoming { service, body } => return join(&[b"INC", service.as_bytes(), body]),
        })
    }
}

fn join(fields: &[&[u8]]) -> Frame {
    Frame::text_if_possible(fields.join(&b':'))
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
    #[error("this server speaks v1")]
    UnsupportedVersion,
    #[error("PINGINTERVAL must be an integer")]
    PingInterval,
    #[error("a message id is 1 to {MAX_ID_BYTES} bytes")]
    MessageId,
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
