//! LIME's own port: negotiation, TLS and gzip.

use std::io::Write;

use flate2::write::{GzEncoder, MultiGzDecoder};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

struct Tcp<S> {
    socket: S,
    gzip: Option<MultiGzDecoder<Vec<u8>>>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Tcp<S> {
    async fn send(&mut self, envelope: &Value) {
        let mut bytes = envelope.to_string().into_bytes();
        if self.gzip.is_some() {
            let mut member = GzEncoder::new(Vec::new(), Default::default());
            member.write_all(&bytes).unwrap();
            bytes = member.finish().unwrap();
        }
        self.socket.write_all(&bytes).await.unwrap();
    }

    /// It reads not a byte past the closing brace, and takes nothing before the opening one.
    async fn next(&mut self) -> Value {
        let mut text = Vec::new();
        loop {
            let byte = soon(self.socket.read_u8()).await.unwrap();
            match &mut self.gzip {
                None => text.push(byte),
                Some(gzip) => {
                    gzip.write_all(&[byte]).and_then(|()| gzip.flush()).unwrap();
                    text.append(gzip.get_mut());
                }
            }
            assert!(text.first().is_none_or(|&first| first == b'{'));
            if let Ok(envelope) = serde_json::from_slice(&text) {
                return envelope;
            }
        }
    }

    async fn ask(&mut self, envelope: Value) -> Value {
        self.send(&envelope).await;
        self.next().await
    }

    async fn log_in(&mut self, from: &str, scheme: &str) -> Value {
        let offer = self.next().await;
        assert!(
            offer["state"] == "authenticating"
                && offer["schemeOptions"].as_array().unwrap().contains(&json!(scheme)),
            "{offer}"
        );
        self.ask(json!({ "id": offer["id"], "from": from, "state": "authenticating", "scheme": scheme, "authentication": { "password": base64("secret") } })).await
    }
}

/// Returns the answer to the choice, which is followed by a newline, as the Go client's is.
async fn negotiate(
    port: u16,
    encryption: &str,
    compression: &str,
    then: &str,
) -> (Tcp<TcpStream>, Value) {
    let mut tcp = Tcp { socket: TcpStream::connect(loopback(port)).await.unwrap(), gzip: None };
    tcp.socket.set_nodelay(true).unwrap();
    let offer = tcp.ask(json!({ "state": "new" })).await;
    assert_has(
        &offer,
        json!({ "state": "negotiating", "encryptionOptions": ["none", "tls"], "compressionOptions": ["none", "gzip"] }),
    );
    let choice = json!({ "id": offer["id"], "state": "negotiating", "encryption": encryption, "compression": compression });
    tcp.socket.write_all(format!("{choice}{then}").as_bytes()).await.unwrap();
    let answer = tcp.next().await;
    assert_eq!(answer["id"], offer["id"]);
    tcp.gzip = (compression == "gzip").then(|| MultiGzDecoder::new(Vec::new()));
    (tcp, answer)
}

async fn start() -> (Cluster, Certs, u16) {
    let (mut cluster, certs, port) = (cluster(), Certs::new().await, free_port());
    let [pem, key, authority] = ["server.pem", "server.key", "ca.pem"].map(|file| certs.path(file));
    cluster.nodes[0].args([
        "--lime-listen",
        &loopback(port),
        "--tls-cert",
        &pem,
        "--tls-key",
        &key,
        "--client-ca",
        &authority,
    ]);
    (cluster.start().await, certs, port)
}

#[tokio::test]
async fn the_specifications_session_with_tls_and_either_compression() {
    let (cluster, certs, port) = start().await;
    make_account(&cluster, "gale").await;
    let mut other = Session::guest(&cluster.nodes[1]).await;
    for (compression, scheme, newline_is_late) in
        [("none", "plain", false), ("gzip", "transport", true)]
    {
        let (Tcp { mut socket, gzip }, confirmation) =
            negotiate(port, "tls", compression, if newline_is_late { "" } else { "\n" }).await;
        assert_has(
            &confirmation,
            json!({ "state": "negotiating", "encryption": "tls", "compression": compression }),
        );
        socket.write_all(if newline_is_late { b"\n" } else { b"" }).await.unwrap();
        let mut tcp =
            Tcp { socket: secure(socket, &certs.client("gale@example.test")).await.unwrap(), gzip };
        let established = tcp.log_in(&format!("gale@example.test/{scheme}"), scheme).await;
        assert_has(
            &established,
            json!({ "id": confirmation["id"], "state": "established", "to": format!("gale@example.test/{scheme}") }),
        );

        let large = "x".repeat(200_000);
        tcp.send(&json!({ "to": other.own, "type": "text/plain", "content": large })).await;
        other.hears(&large).await;
        assert_eq!(
            tcp.ask(json!({ "id": established["id"], "state": "finishing" })).await["state"],
            "finished"
        );
    }
    let mut tcp = Tcp {
        socket: secure(negotiate(port, "tls", "none", "").await.0.socket, &certs.client("gale"))
            .await
            .unwrap(),
        gzip: None,
    };
    assert_eq!(tcp.log_in("walt", "transport").await["reason"]["code"], 13);
}

#[tokio::test]
async fn a_bad_negotiation_fails_and_clear_text_never_passes_for_encrypted() {
    let (_cluster, certs, port) = start().await;
    assert_has(
        &negotiate(port, "rot13", "none", "").await.1,
        json!({ "state": "failed", "reason": { "code": 17 } }),
    );
    for (first, code) in [(r#"{"state":"authenticating"}"#, 15), ("GET / HTTP/1.1\r\n", 21)] {
        let mut tcp = Tcp { socket: TcpStream::connect(loopback(port)).await.unwrap(), gzip: None };
        tcp.socket.write_all(first.as_bytes()).await.unwrap();
        assert_eq!(tcp.next().await["reason"]["code"], code);
    }
    let (tcp, _) =
        negotiate(port, "tls", "none", r#"{"state":"authenticating","scheme":"guest"}"#).await;
    assert!(secure(tcp.socket, &certs.client("a")).await.is_err());
}

#[tokio::test]
async fn envelopes_may_be_split_and_joined_at_every_byte() {
    let (cluster, _certs, port) = start().await;
    for compression in ["none", "gzip"] {
        let (mut tcp, _) = negotiate(port, "none", compression, "\n").await;
        let own = tcp.log_in("any", "guest").await["to"].take();
        let envelope = json!({ "to": own, "type": "text/plain", "content": "}\"{ é\\" });
        let mut wire = Tcp {
            socket: std::io::Cursor::new(Vec::new()),
            gzip: tcp.gzip.as_ref().map(|_| MultiGzDecoder::new(Vec::new())),
        };
        wire.send(&envelope).await;
        let once = wire.socket.into_inner();
        // Each write ends one envelope and begins the next, and the echo shows that it has been read.
        tcp.socket.write_all(&once).await.unwrap();
        tcp.next().await;
        let cuts = 0..once.len() - if compression == "gzip" { 12 } else { 0 };
        for cut in cuts.clone() {
            tcp.socket
                .write_all(&[&once[cut..], &once[..(cut + 1) % cuts.end]].concat())
                .await
                .unwrap();
            assert_has(&tcp.next().await, envelope.clone());
        }
        cluster.routers[0].api().send(&format!("lime://{}", own.as_str().unwrap()), "end").await;
        assert_eq!(tcp.next().await["content"], "end");
    }
}
