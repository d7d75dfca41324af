//! A client of any dialect, which holds every frame that it gets to the strictest real client's rules.

use std::error::Error;
use std::sync::Arc;

use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_tungstenite::tungstenite::Message;
use uuid::Uuid;

use super::{in_millis, puppet};
use crate::rig::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Cthun,
    Pcp1,
    Pcp2,
}

pub struct Agent {
    pub client: Client<TlsStream<TcpStream>>,
    pub dialect: Dialect,
    /// `name/type`
    pub own: String,
}

#[derive(Debug)]
pub struct Packet {
    pub envelope: Value,
    pub data: Vec<u8>,
    pub debug: Vec<Value>,
}

impl Packet {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.data).unwrap()
    }
}

impl Agent {
    pub async fn dial(
        port: u16,
        tls: &Arc<TlsClient>,
        dialect: Dialect,
        own: &str,
    ) -> Result<Self, Box<dyn Error + Send + Sync>> {
        let path = match dialect {
            Dialect::Cthun => "/cthun".to_owned(),
            Dialect::Pcp1 => "/pcp".to_owned(),
            Dialect::Pcp2 => format!("/pcp2/{}", own.split_once('/').unwrap().1),
        };
        Self::dial_path(port, tls, dialect, own, &path).await
    }

    pub async fn dial_path(
        port: u16,
        tls: &Arc<TlsClient>,
        dialect: Dialect,
        own: &str,
        path: &str,
    ) -> Result<Self, Box<dyn Error + Send + Sync>> {
        let stream = TcpStream::connect(loopback(port)).await?;
        stream.set_nodelay(true)?;
        let client =
            Client::upgrade(secure(stream, tls).await?, format!("wss://localhost{path}")).await?;
        Ok(Self { client, dialect, own: own.to_owned() })
    }

    pub fn uri(&self, rest: &str) -> String {
        format!("{}://{rest}", if self.dialect == Dialect::Cthun { "cth" } else { "pcp" })
    }

    /// It expires in an hour.
    pub fn envelope(&self, kind: &str, targets: &[&str]) -> Value {
        let targets: Vec<_> = targets.iter().map(|target| self.uri(target)).collect();
        match self.dialect {
            Dialect::Pcp2 => {
                json!({ "id": Uuid::new_v4().to_string(), "message_type": kind, "target": only(targets) })
            }
            _ => {
                json!({ "id": Uuid::new_v4().to_string(), "message_type": kind, "targets": targets, "sender": self.uri(&self.own), "expires": in_millis(3_600_000) })
            }
        }
    }

    /// Returns the message's id.
    pub async fn write(&mut self, envelope: &Value, data: impl AsRef<[u8]>) -> Value {
        let (text, data) = (envelope.to_string(), data.as_ref());
        let frame: Message = match self.dialect {
            Dialect::Pcp2 if data.is_empty() => text.into(),
            Dialect::Pcp2 => {
                format!("{{\"data\":{},{}", str::from_utf8(data).unwrap(), &text[1..]).into()
            }
            _ if data.is_empty() => chunked(&[(1, text.as_bytes())]).into(),
            _ => chunked(&[(1, text.as_bytes()), (2, data)]).into(),
        };
        self.client.send(frame).await;
        envelope["id"].clone()
    }

    pub async fn tell(&mut self, targets: &[&str], data: impl AsRef<[u8]>) -> Value {
        self.write(&self.envelope("demo", targets), data).await
    }

    pub fn associate_request(&self) -> Value {
        self.envelope(&puppet("associate_request"), &["/server"])
    }

    /// A PCP 2 client need not, but learns by it that its login is done.
    pub async fn associate(&mut self) {
        let id = self.write(&self.associate_request(), "").await;
        let key = if self.dialect == Dialect::Cthun { "request_id" } else { "id" };
        assert_eq!(
            self.expect("associate_response").await.json(),
            json!({ key: id, "success": true })
        );
    }

    pub async fn inventory(&mut self, query: Value) -> Value {
        let id = self
            .write(&self.envelope(&puppet("inventory_request"), &["/server"]), query.to_string())
            .await;
        let response = self.expect("inventory_response").await;
        match self.dialect {
            Dialect::Cthun => {}
            Dialect::Pcp1 => assert_eq!(response.envelope["in-reply-to"], id),
            Dialect::Pcp2 => assert_eq!(response.envelope["in_reply_to"], id),
        }
        response.json()["uris"].take()
    }

    /// Checks that the client is connected, and that nothing has been queued for it.
    pub async fn is_quiet(&mut self) {
        assert_eq!(self.inventory(json!({ "query": [] })).await, json!([]));
    }

    pub async fn expect(&mut self, kind: &str) -> Packet {
        let packet = self.next().await;
        assert_eq!(
            packet.envelope["message_type"],
            puppet(kind),
            "{:?}",
            String::from_utf8_lossy(&packet.data)
        );
        packet
    }

    /// The id that the next error message answers, and its description.
    pub async fn error(&mut self) -> (Value, String) {
        let packet = self
            .expect(if self.dialect == Dialect::Cthun { "errorschema" } else { "error_message" })
            .await;
        let (id, description) = match self.dialect {
            Dialect::Pcp2 => (packet.envelope["in_reply_to"].clone(), packet.json()),
            _ => (packet.json()["id"].take(), packet.json()["description"].take()),
        };
        (id, description.as_str().unwrap().to_owned())
    }

    pub async fn is_told(&mut self, id: &Value, words: &str) {
        let (answered, description) = self.error().await;
        assert!(answered == *id && description.contains(words), "{answered}: {description}");
    }

    pub async fn next(&mut self) -> Packet {
        let packet = match (self.client.frame().await, self.dialect) {
            (Message::Text(text), Dialect::Pcp2) => {
                let mut envelope: Value = serde_json::from_str(&text).unwrap();
                let data = envelope.as_object_mut().unwrap().remove("data");
                Packet {
                    envelope,
                    data: data.map_or(Vec::new(), |data| data.to_string().into()),
                    debug: Vec::new(),
                }
            }
            (Message::Binary(frame), Dialect::Cthun | Dialect::Pcp1) => unchunk(&frame),
            (frame, dialect) => panic!("{dialect:?} cannot read {frame:?}"),
        };
        self.check(&packet.envelope);
        packet
    }

    fn check(&self, envelope: &Value) {
        let (required, optional): (&[_], &[_]) = match self.dialect {
            Dialect::Cthun => (&["expires", "targets"], &[]),
            Dialect::Pcp1 => (&["expires", "targets"], &["in-reply-to"]),
            Dialect::Pcp2 => (&[], &["target", "in_reply_to"]),
        };
        let required = [required, &["id", "message_type", "sender"]].concat();
        assert!(required.iter().all(|key| envelope.get(key).is_some()), "{envelope}");
        for (key, value) in envelope.as_object().unwrap() {
            assert!(
                [&required, optional].concat().contains(&key.as_str()) && !value.is_null(),
                "{envelope}"
            );
        }
        let targets =
            envelope["targets"].as_array().into_iter().flatten().chain(envelope.get("target"));
        assert!(
            targets
                .chain([&envelope["sender"]])
                .all(|uri| uri.as_str().unwrap().starts_with(&self.uri(""))),
            "{envelope}"
        );
        let id = envelope["id"].as_str().unwrap();
        assert!(self.dialect == Dialect::Cthun || Uuid::parse_str(id).unwrap().to_string() == id);
    }
}

pub fn chunked(chunks: &[(u8, &[u8])]) -> Vec<u8> {
    let chunk = |(kind, content): &(u8, &[u8])| {
        [&[*kind][..], &(content.len() as i32).to_be_bytes(), content].concat()
    };
    [1].into_iter().chain(chunks.iter().flat_map(chunk)).collect()
}

fn unchunk(frame: &[u8]) -> Packet {
    let (mut rest, mut chunks) = (frame.strip_prefix(&[1]).unwrap(), Vec::new());
    while let Some((&[kind, ref size @ ..], tail)) = rest.split_first_chunk::<5>() {
        let content;
        (content, rest) = tail.split_at(u32::from_be_bytes(*size) as usize);
        assert!(
            !content.is_empty() && usize::from(kind) == (chunks.len() + 1).min(3),
            "envelope, data, debug; none empty"
        );
        chunks.push(content);
    }
    let json = |chunk: &&[u8]| serde_json::from_slice(chunk).unwrap();
    Packet {
        envelope: json(&chunks[0]),
        data: chunks.get(1).map_or(Vec::new(), |data| data.to_vec()),
        debug: chunks.iter().skip(2).map(json).collect(),
    }
}
