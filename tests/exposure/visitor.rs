//! A client of any protocol, with just what they all share.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::{Error, Message};
use trunkline_protocols::lime::Splitter;
use uuid::Uuid;

use super::Site;
use crate::matssocket::hello;
use crate::rig::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Channel,
    Pcp,
    Lime,
    LimeTcp,
    Mats,
}

impl Way {
    pub const ALL: [Self; 5] = [Self::Channel, Self::Pcp, Self::Lime, Self::LimeTcp, Self::Mats];
}

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Socket for S {}

pub struct Visitor {
    way: Way,
    link: Link,
    /// Set once it has logged in.
    pub address: String,
}

enum Link {
    Web(Box<Client<Box<dyn Socket>>>),
    Tcp(BufReader<TcpStream>),
}

/// The error is whatever the server said as it refused.
pub type Attempt<T> = Result<T, String>;

impl Site {
    pub async fn join(&self, way: Way, name: &str) -> Visitor {
        self.try_join(way, name).await.unwrap()
    }

    /// `name` may have an instance, after a slash.
    pub async fn try_join(&self, way: Way, name: &str) -> Attempt<Visitor> {
        let user = name.split('/').next().unwrap();
        let mut visitor =
            self.dial(way, name, (way == Way::Pcp).then(|| self.certs.client(user))).await?;
        visitor.log_in(name, &token(user)).await.map(|()| visitor)
    }

    pub fn port(&self, way: Way) -> u16 {
        match way {
            Way::Pcp => self.node().tls_port,
            Way::LimeTcp => self.lime_port,
            _ => self.node().port,
        }
    }

    pub async fn socket(&self, port: u16) -> TcpStream {
        let mut socket = TcpStream::connect(loopback(port)).await.unwrap();
        socket.set_nodelay(true).unwrap();
        if let Some(ip) = self.claimed_ip {
            socket
                .write_all(format!("PROXY TCP4 {ip} 127.0.0.1 1 2\r\n").as_bytes())
                .await
                .unwrap();
        }
        socket
    }

    pub async fn dial(
        &self,
        way: Way,
        name: &str,
        tls: Option<Arc<TlsClient>>,
    ) -> Attempt<Visitor> {
        let socket = self.socket(self.port(if tls.is_some() { Way::Pcp } else { way })).await;
        let path = match way {
            Way::LimeTcp => {
                return Ok(Visitor {
                    way,
                    link: Link::Tcp(BufReader::new(socket)),
                    address: String::new(),
                });
            }
            Way::Channel => "channel".to_owned(),
            Way::Pcp => {
                format!("pcp2/{}", name.split_once('/').map_or("agent", |(_, instance)| instance))
            }
            Way::Lime => "lime".to_owned(),
            Way::Mats => "matssocket".to_owned(),
        };
        let socket: Box<dyn Socket> = match tls {
            Some(tls) => Box::new(secure(socket, &tls).await.map_err(|error| error.to_string())?),
            None => Box::new(socket),
        };
        match Client::upgrade(socket, format!("ws://localhost/{path}")).await {
            Ok(client) => {
                Ok(Visitor { way, link: Link::Web(client.into()), address: String::new() })
            }
            Err(Error::Http(response)) => {
                let (hint, body) = (
                    response.headers().get("retry-after"),
                    response.body().clone().unwrap_or_default(),
                );
                Err(format!(
                    "{} retry-after={} {}",
                    response.status().as_u16(),
                    hint.is_some(),
                    String::from_utf8_lossy(&body)
                ))
            }
            Err(error) => Err(error.to_string()),
        }
    }
}

impl Visitor {
    pub async fn log_in(&mut self, name: &str, token: &str) -> Attempt<()> {
        let (user, instance) = name.split_once('/').unwrap_or((name, "agent"));
        let user = user.replace('%', "%25").replace('*', "%2A");
        self.address = match self.way {
            Way::Channel => return self.log_in_device("AUTH:").await.map(drop),
            Way::Lime | Way::LimeTcp => {
                return self.log_in_lime(name, "external", json!({ "token": token })).await;
            }
            Way::Pcp => {
                let request = json!({ "id": Uuid::new_v4().to_string(), "message_type": "http://puppetlabs.com/associate_request" });
                self.ask(request, "\"success\":true").await?;
                format!("pcp://{user}/{instance}")
            }
            Way::Mats => {
                let welcome = self.ask(json!([hello(token, None)]), "WELCOME").await?;
                format!("mats://{user}/{}", welcome[0]["sid"].as_str().unwrap())
            }
        };
        Ok(())
    }

    /// Returns the server's answer.
    pub async fn log_in_device(&mut self, auth: &str) -> Attempt<String> {
        self.send("HELO:v1:600").await;
        self.next().await?;
        self.send(auth).await;
        let answer = self.next().await?;
        if answer.starts_with("AUTH:NEW") {
            self.address = Device::issued(&answer).address();
        } else if answer != "AUTH:SUCCESS" {
            return Err(answer);
        }
        Ok(answer)
    }

    pub async fn log_in_lime(&mut self, from: &str, scheme: &str, proof: Value) -> Attempt<()> {
        let id = self.ask(json!({ "state": "new" }), "Options").await?["id"].take();
        if self.way == Way::LimeTcp {
            self.ask(json!({ "id": id, "state": "negotiating" }), "negotiating").await?;
            self.next().await?;
        }
        let request = json!({ "id": id, "state": "authenticating", "from": from, "scheme": scheme, "authentication": proof });
        let own = self.ask(request, "established").await?["to"].take();
        self.address =
            format!("lime://{}", own.as_str().unwrap().replace('%', "%25").replace('*', "%2A"));
        Ok(())
    }

    /// A message for `shop`, whose body is this JSON where the protocol has JSON bodies.
    pub fn order(&self, number: usize, json: &str) -> String {
        match self.way {
            Way::Channel => format!("OUT:shop:{number}:{json}"),
            Way::Pcp => format!(
                r#"{{"id":"{number}","message_type":"a","target":"pcp://shop/service","data":{json}}}"#
            ),
            Way::Lime | Way::LimeTcp => format!(
                r#"{{"id":"{number}","to":"shop@services.localhost","type":"text/plain","content":{json}}}"#
            ),
            Way::Mats => {
                format!(r#"[{{"t":"SEND","eid":"shop.a","tid":"t","cmid":{number},"msg":{json}}}]"#)
            }
        }
    }

    /// Where it is sent live, without a mailbox between.
    pub fn live_target(&self) -> String {
        match self.way {
            Way::Mats => format!("{}/*", self.address.rsplit_once('/').unwrap().0),
            _ => self.address.clone(),
        }
    }

    /// The next message from a backend, which it acknowledges if it must.
    pub async fn hear(&mut self) -> String {
        loop {
            let text = self.next().await.unwrap();
            if self.way != Way::Mats {
                return text;
            }
            if text.starts_with(r#"[{"t":"SEND""#) {
                self.send(json!([{ "t": "ACK", "smid": serde_json::from_str::<Value>(&text).unwrap()[0]["smid"] }]).to_string()).await;
                return text;
            }
        }
    }

    /// Reads until a frame or a close has these words.
    pub async fn is_told(&mut self, words: &str) {
        loop {
            match self.next().await {
                Ok(text) | Err(text) if text.contains(words) => return,
                other => drop(other.unwrap()),
            }
        }
    }

    /// A write that fails is left for the next read to explain.
    pub async fn send(&mut self, frame: impl Into<Message>) {
        match &mut self.link {
            Link::Web(client) => drop(client.socket.send(frame.into()).await),
            Link::Tcp(socket) => drop(socket.write_all(&frame.into().into_data()).await),
        }
    }

    /// Writes past the WebSocket library.
    pub async fn send_raw(&mut self, bytes: &[u8]) {
        let socket: &mut dyn Socket = match &mut self.link {
            Link::Web(client) => client.socket.get_mut(),
            Link::Tcp(socket) => socket,
        };
        let _ = socket.write_all(bytes).await;
        let _ = socket.flush().await;
    }

    pub async fn next(&mut self) -> Attempt<String> {
        soon(self.read()).await
    }

    async fn read(&mut self) -> Attempt<String> {
        let mut splitter = Splitter::default();
        loop {
            match &mut self.link {
                Link::Web(client) => match client
                    .socket
                    .next()
                    .await
                    .ok_or("ended")?
                    .map_err(|error| error.to_string())?
                {
                    Message::Close(close) => return Err(format!("{close:?}")),
                    Message::Ping(_) | Message::Pong(_) => {}
                    message => {
                        return Ok(String::from_utf8_lossy(&message.into_data()).into_owned());
                    }
                },
                Link::Tcp(socket) => {
                    let read = socket
                        .fill_buf()
                        .await
                        .ok()
                        .filter(|read| !read.is_empty())
                        .ok_or("ended")?;
                    let mut rest = read;
                    let (envelope, taken) =
                        (splitter.next(&mut rest, usize::MAX).unwrap(), read.len() - rest.len());
                    socket.consume(taken);
                    if let Some(envelope) = envelope {
                        return Ok(envelope);
                    }
                }
            }
        }
    }

    /// An answer without the words is a refusal.
    pub async fn ask(&mut self, frame: Value, words: &str) -> Attempt<Value> {
        self.send(frame.to_string()).await;
        let answer = self.next().await?;
        if answer.contains(words) {
            Ok(serde_json::from_str(&answer).unwrap())
        } else {
            Err(answer)
        }
    }
}
