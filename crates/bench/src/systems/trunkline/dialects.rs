//! The least of each protocol that a client needs.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use jsonwebtoken::{EncodingKey, Header};
use rcgen::{CertificateParams, DnType, Issuer, KeyPair};
use serde_json::{Value, json};
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use tokio_tungstenite::tungstenite::Message;

use super::{Cluster, SECRET, SERVICE};
use crate::audience::body_in;
use crate::client::{Client, Dialect, Heard, Socket, find};
use crate::plan::{Flow, Protocol, Setup};

pub(super) fn path(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Channel | Protocol::ChannelTls => "channel",
        Protocol::Cthun => "cthun",
        Protocol::Lime => "lime",
        Protocol::Mats => "matssocket",
    }
}

pub(super) async fn connect(
    url: &str,
    setup: Setup,
    index: usize,
    authority: Option<&Authority>,
) -> Result<Client> {
    let name = (setup.protocol == Protocol::Cthun).then(|| format!("c{index}"));
    let mut socket =
        Socket::connect(url, authority.map(|authority| authority.client(name)).transpose()?)
            .await?;
    let json = |frame: Bytes| serde_json::from_slice::<Value>(&frame);
    let (name, dialect): (_, Box<dyn Dialect>) = match setup.protocol {
        Protocol::Channel | Protocol::ChannelTls => {
            // As with JetStream, each message to a service is acknowledged.
            let version = if setup.flow == Flow::Inbound { "v2" } else { "v1" };
            (log_in_device(&mut socket, version, "").await?.0, Box::new(Channel))
        }
        Protocol::Cthun => {
            let mut agent = Cthun { own: Cluster::agent_name(index), sent: 0 };
            socket
                .ask(
                    agent.frame("http://puppetlabs.com/associate_request", "cth:///server", b""),
                    "\"success\":true",
                )
                .await?;
            (agent.own.clone(), Box::new(agent))
        }
        Protocol::Lime => {
            let id = json(socket.ask(r#"{"state":"new"}"#, "guest").await?)?["id"].take();
            let request = json!({ "id": id, "state": "authenticating", "scheme": "guest" });
            let session = json(socket.ask(request.to_string(), "established").await?)?;
            (
                format!("lime://{}", session["to"].as_str().context("no name")?),
                Box::new(Lime { sent: 0 }),
            )
        }
        Protocol::Mats => {
            let claims = json!({ "sub": format!("c{index}"), "exp": 4_000_000_000u64 });
            let token = jsonwebtoken::encode(
                &Header::default(),
                &claims,
                &EncodingKey::from_secret(SECRET.as_bytes())?,
            )?;
            let hello =
                json!([{ "t": "HELLO", "clv": "bench", "an": "Bench", "av": "1", "auth": token }]);
            let welcome = json(socket.ask(hello.to_string(), "WELCOME").await?)?;
            (
                format!("mats://c{index}/{}", welcome[0]["sid"].as_str().context("no session")?),
                Box::new(Mats { sent: 0, asks: setup.flow == Flow::RoundTrip }),
            )
        }
    };
    Ok(Client { name, socket, dialect })
}

/// Returns its address, and its credentials, which are `ID:KEY`, or empty for a new device.
pub async fn log_in_device(
    socket: &mut Socket,
    version: &str,
    credentials: &str,
) -> Result<(String, String)> {
    socket
        .send([format!("HELO:{version}:3600"), format!("AUTH:{credentials}")].map(Message::text))
        .await?;
    socket.next().await?;
    let answer = socket.next().await?;
    let credentials = match str::from_utf8(&answer)? {
        "AUTH:SUCCESS" => credentials,
        answer => answer.strip_prefix("AUTH:NEW:").with_context(|| answer.to_owned())?,
    };
    Ok((
        format!("device://{}", credentials.split(':').next().unwrap_or_default()),
        credentials.to_owned(),
    ))
}

struct Channel;

impl Dialect for Channel {
    fn read(&mut self, frame: Bytes, heard: &mut Heard) -> Result<()> {
        match body_in(&frame) {
            Some(body) => heard.bodies.push(body),
            None => ensure!(frame.ends_with(b":ACK") || frame == "PONG", "unexpected {frame:?}"),
        }
        Ok(())
    }

    fn write(&mut self, _: Option<&str>, body: &[u8]) -> Result<Message> {
        Ok(format!("OUT:{SERVICE}:1:{}", str::from_utf8(body)?).into())
    }

    fn ping(&self) -> Message {
        "PING".into()
    }
}

struct Cthun {
    own: String,
    sent: u64,
}

impl Cthun {
    fn frame(&mut self, kind: &str, target: &str, data: &[u8]) -> Message {
        self.sent += 1;
        let (id, own) = (self.sent, &self.own);
        let envelope = format!(
            r#"{{"id":"{id}","message_type":"{kind}","sender":"{own}","targets":["{target}"],"expires":"2100-01-01T00:00:00Z"}}"#
        );
        let chunk = |kind: u8, content: &[u8]| {
            [&[kind][..], &(content.len() as u32).to_be_bytes(), content].concat()
        };
        [vec![1], chunk(1, envelope.as_bytes()), chunk(2, data)].concat().into()
    }
}

impl Dialect for Cthun {
    fn read(&mut self, frame: Bytes, heard: &mut Heard) -> Result<()> {
        heard.bodies.push(body_in(&frame).with_context(|| format!("unexpected {frame:?}"))?);
        Ok(())
    }

    fn write(&mut self, to: Option<&str>, body: &[u8]) -> Result<Message> {
        Ok(self.frame("bench", to.unwrap_or(&format!("cth://{SERVICE}/service")), body))
    }
}

struct Lime {
    sent: u64,
}

impl Dialect for Lime {
    fn read(&mut self, frame: Bytes, heard: &mut Heard) -> Result<()> {
        heard.bodies.push(body_in(&frame).with_context(|| format!("unexpected {frame:?}"))?);
        Ok(())
    }

    fn write(&mut self, to: Option<&str>, body: &[u8]) -> Result<Message> {
        self.sent += 1;
        let to = to.map_or_else(
            || format!("{SERVICE}@services.localhost"),
            |to| to.replace("lime://", ""),
        );
        Ok(format!(
            r#"{{"id":"{}","to":"{to}","type":"application/json","content":{}}}"#,
            self.sent,
            str::from_utf8(body)?
        )
        .into())
    }
}

struct Mats {
    sent: u64,
    asks: bool,
}

impl Dialect for Mats {
    fn read(&mut self, frame: Bytes, heard: &mut Heard) -> Result<()> {
        let field = |name: &str| {
            let start = find(&frame, &format!("\"{name}\":\""))
                .with_context(|| format!("unexpected {frame:?}"))?
                + name.len()
                + 4;
            anyhow::Ok(str::from_utf8(
                frame[start..].split(|&byte| byte == b'"').next().unwrap_or_default(),
            )?)
        };
        let answer = match field("t")? {
            "SEND" | "RESOLVE" => format!(r#"[{{"t":"ACK","smid":"{}"}}]"#, field("smid")?),
            "ACK" => format!(r#"[{{"t":"ACK2","cmid":"{}"}}]"#, field("cmid")?),
            "ACK2" => return Ok(()),
            _ => bail!("unexpected {frame:?}"),
        };
        heard.bodies.extend(body_in(&frame));
        heard.answers.push(answer.into());
        Ok(())
    }

    fn write(&mut self, _: Option<&str>, body: &[u8]) -> Result<Message> {
        self.sent += 1;
        let kind = if self.asks { "REQUEST" } else { "SEND" };
        Ok(format!(
            r#"[{{"t":"{kind}","eid":"{SERVICE}.a","tid":"t","cmid":{},"msg":{}}}]"#,
            self.sent,
            str::from_utf8(body)?
        )
        .into())
    }
}

/// The one that `trunkline certs` has made.
pub(super) struct Authority {
    issuer: Issuer<'static, KeyPair>,
    roots: Arc<RootCertStore>,
    client_key: KeyPair,
}

impl Authority {
    pub(super) fn read(folder: &Path) -> Result<Self> {
        let (pem, key) = (
            fs::read_to_string(folder.join("ca.pem"))?,
            fs::read_to_string(folder.join("ca.key"))?,
        );
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(pem.as_bytes())?)?;
        let client_key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        Ok(Self {
            issuer: Issuer::from_ca_cert_pem(&pem, KeyPair::from_pem(&key)?)?,
            roots: roots.into(),
            client_key,
        })
    }

    /// With a certificate for this name, if there is one.
    fn client(&self, name: Option<String>) -> Result<Arc<ClientConfig>> {
        let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.roots.clone());
        let Some(name) = name else { return Ok(builder.with_no_client_auth().into()) };
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        let certificate = params.signed_by(&self.client_key, &self.issuer)?.into();
        Ok(builder
            .with_client_auth_cert(
                vec![certificate],
                PrivateKeyDer::Pkcs8(self.client_key.serialize_der().into()),
            )?
            .into())
    }
}
