//! TLS on client listeners, the API and links; and the PROXY protocol in front of it.

use std::fs;
use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::rustls::version::{TLS12, TLS13};
use tokio_tungstenite::{WebSocketStream, client_async};
use trunkline_client::api::{ListPresenceRequest, Outcome};
use trunkline_client::{Backend, Certificate, ClientTlsConfig, Identity};

use crate::rig::*;

/// A cluster whose node has TLS on the port returned.
fn cluster_with(certs: &Certs) -> (Cluster, u16) {
    let mut cluster = Cluster::of(1, 1);
    let port = cluster.nodes[0].serve_tls(certs).tls_port;
    (cluster, port)
}

async fn enrol<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
) -> Option<(WebSocketStream<S>, Device)> {
    let (mut socket, _) = soon(client_async("ws://localhost/channel", stream)).await.ok()?;
    socket.feed("HELO:v1:600".into()).await.ok()?;
    socket.send("AUTH:".into()).await.ok()?;
    let answer = soon((&mut socket).skip(1).next()).await?.ok()?;
    Some((socket, Device::issued(answer.to_text().ok()?)))
}

async fn tcp(port: u16, preamble: &str) -> TcpStream {
    let mut stream = TcpStream::connect(loopback(port)).await.unwrap();
    stream.write_all(preamble.as_bytes()).await.unwrap();
    stream
}

async fn enrol_securely(
    port: u16,
    tls: &Arc<TlsClient>,
) -> Option<(WebSocketStream<impl AsyncRead + AsyncWrite + Unpin + use<>>, Device)> {
    enrol(secure(tcp(port, "").await, tls).await.ok()?).await
}

#[tokio::test]
async fn clients_connect_with_tls_12_and_13_with_or_without_a_certificate() {
    let (certs, strangers) = (Certs::new().await, Certs::new().await);
    let cluster = cluster_with(&certs);
    let (cluster, port) =
        (cluster.0.with("TRUNKLINE_CLIENT_CA", &certs.path("ca.pem")).start().await, cluster.1);
    let (ca, own, large) = (
        certs.read("ca.pem"),
        certs.read("client.pem") + &certs.read("client.key"),
        "x".repeat(300_000),
    );
    for (version, identity) in
        [(&TLS12, None), (&TLS13, None), (&TLS12, Some(&*own)), (&TLS13, Some(&*own))]
    {
        let (mut socket, device) =
            enrol_securely(port, &tls_client(version, &ca, identity)).await.unwrap();
        assert_eq!(cluster.routers[0].api().send(&device.address(), &large).await, Outcome::Sent);
        assert!(soon(socket.next()).await.unwrap().unwrap() == format!("INC:shop:{large}").into());
    }
    let foreign = strangers.read("client.pem") + &strangers.read("client.key");
    assert!(enrol_securely(port, &tls_client(&TLS13, &ca, Some(&foreign))).await.is_none());
}

#[tokio::test]
async fn a_client_certificate_can_be_required_and_an_expired_one_is_named() {
    let mut certs = Certs::new().await;
    let (mut cluster, port) = cluster_with(certs.expired());
    cluster.nodes[0].args(["--client-ca", &certs.path("ca.pem"), "--require-client-cert"]);
    let cluster = cluster.start().await;
    let gets_in = async |name: Option<&str>| {
        let identity = name
            .map(|name| certs.read(&format!("{name}.pem")) + &certs.read(&format!("{name}.key")));
        enrol_securely(port, &tls_client(&TLS13, &certs.read("ca.pem"), identity.as_deref()))
            .await
            .is_some()
    };
    assert!(!gets_in(Some("expired")).await);
    cluster.nodes[0].logs("certificate expired").await;
    assert_eq!([gets_in(None).await, gets_in(Some("client")).await], [false, true]);
}

#[tokio::test]
async fn certificates_reload_without_dropping_anyone_and_a_bad_pair_changes_nothing() {
    let (mut old, new) = (Certs::new().await, Certs::new().await);
    let (cluster, port) = cluster_with(&old);
    let cluster = cluster.start().await;
    let [trusts_old, trusts_new] =
        [&old, &new].map(|certs| tls_client(&TLS13, &certs.read("ca.pem"), None));
    let (mut socket, _) = enrol_securely(port, &trusts_old).await.unwrap();

    old.process.write("server.pem", new.read("server.pem"));
    cluster.nodes[0].logs("reloading the client certificates failed").await;
    assert!(enrol_securely(port, &trusts_old).await.is_some());

    old.process.write("server.key", new.read("server.key"));
    cluster.nodes[0].hang_up();
    until(async || enrol_securely(port, &trusts_new).await.is_some()).await;
    socket.send("PING".into()).await.unwrap();
    assert_eq!(soon(socket.next()).await.unwrap().unwrap(), "PONG".into());
}

#[tokio::test]
async fn a_certificate_that_cannot_be_used_stops_start_up_and_says_why() {
    let mut certs = Certs::new().await;
    certs.expired().process.write("junk.pem", "not PEM");
    for (certificate, key, words) in [
        ("expired.pem", "expired.key", "expired.pem expired on"),
        ("server.pem", "client.key", "client.key does not match the certificate in"),
        ("junk.pem", "server.key", "junk.pem is unreadable as a certificate"),
        ("server.pem", "server.pem", "server.pem is unreadable as a private key"),
        ("absent.pem", "server.key", "No such file"),
    ] {
        let mut router = Router::new("redis://127.0.0.1:1");
        assert!(
            !router
                .args(["--grpc-cert", &certs.path(certificate), "--grpc-key", &certs.path(key)])
                .start()
                .exit()
                .await
                .success()
        );
        assert!(
            router.log().contains(words) && router.log().contains("--grpc-cert"),
            "{words}: {}",
            router.log()
        );
    }
}

#[tokio::test]
async fn the_api_and_links_have_mutual_tls() {
    let (certs, strangers, mut cluster) =
        (Certs::new().await, Certs::new().await, Cluster::of(1, 1));
    let files = [
        ("GRPC_CERT", "server.pem"),
        ("GRPC_KEY", "server.key"),
        ("GRPC_CLIENT_CA", "ca.pem"),
        ("LINK_CERT", "server.pem"),
        ("LINK_KEY", "server.key"),
        ("LINK_CLIENT_CA", "ca.pem"),
        ("LINK_CA", "ca.pem"),
        ("LINK_CLIENT_CERT", "client.pem"),
        ("LINK_CLIENT_KEY", "client.key"),
    ];
    for (name, file) in files {
        cluster = cluster.with(&format!("TRUNKLINE_{name}"), &certs.path(file));
    }
    let cluster = cluster.start().await;
    let (router, (mut client, device)) = (&cluster.routers[0], cluster.nodes[0].enrol().await);

    let anonymous =
        ClientTlsConfig::new().ca_certificate(Certificate::from_pem(certs.read("ca.pem")));
    let known = anonymous
        .clone()
        .identity(Identity::from_pem(certs.read("client.pem"), certs.read("client.key")));
    let send = async |tls| {
        soon(Backend::with_tls(&loopback(router.grpc), Some(API_KEY), tls).unwrap().send(
            &device.address(),
            "shop",
            "x",
        ))
        .await
    };
    assert!(
        send(anonymous).await.is_err()
            && router.api().relay().send(request(&[ABSENT], "")).await.is_err()
    );
    assert_eq!(only(send(known).await.unwrap().deliveries).outcome(), Outcome::Sent);
    assert_eq!(client.text().await, "INC:shop:x");

    for (authority, words) in [
        (strangers.path("ca.pem"), "invalid peer certificate"),
        (certs.path("ca.pem"), "linking to the router"),
    ] {
        let mut node = Node::new(&cluster.redis.url(), [router.link]);
        node.args(["--link-ca", &authority]).start().logs(words).await;
        node.unready("no inbound relay").await;
    }
}

#[tokio::test]
async fn certs_and_secrets_keep_what_exists_and_replace_what_has_expired() {
    let mut certs = Certs::new().await;
    let (ca, server, folder) = (certs.read("ca.pem"), certs.read("server.pem"), certs.path(""));
    let expired = certs.expired().read("expired.pem");
    let run = async |arguments: &[&str]| trunkline().args(arguments).start().exit().await.success();
    assert!(
        run(&["certs", &folder, "--client", "expired"]).await
            && !run(&["certs", &folder, "--client", "../up"]).await
    );
    assert_eq!(
        (
            certs.read("ca.pem") == ca,
            certs.read("server.pem") == server,
            certs.read("expired.pem") == expired
        ),
        (true, true, false)
    );

    assert!(run(&["secrets", &folder]).await);
    let key = certs.read("api-key");
    assert!(
        run(&["secrets", &folder]).await
            && certs.read("api-key") == key
            && certs.read("cluster-secret") != key
    );
    for file in ["api-key", "server.key"] {
        assert_eq!(
            std::os::unix::fs::MetadataExt::mode(&fs::metadata(certs.path(file)).unwrap()) & 0o077,
            0,
            "{file}"
        );
    }
}

#[tokio::test]
async fn a_proxy_header_is_believed_only_from_a_named_balancer() {
    const HEADER: &str = "PROXY TCP4 192.0.2.7 192.0.2.1 5000 443\r\n";
    let (certs, mut cluster, tls_port) = (Certs::new().await, Cluster::of(1, 2), free_port());
    cluster.nodes[0].args([
        "--tls-listen",
        &loopback(tls_port),
        "--tls-cert",
        &certs.path("server.pem"),
        "--tls-key",
        &certs.path("server.key"),
    ]);
    cluster.nodes[0].args(["--proxy-protocol-from", "127.0.0.0/8"]);
    cluster.nodes[1].args(["--proxy-protocol-from", "192.0.2.1"]);
    let cluster = cluster.start().await;
    let ip = async |device: &Device| {
        let request = ListPresenceRequest { pattern: device.address(), ..Default::default() };
        only(
            cluster.routers[0]
                .api()
                .relay()
                .list_presence(request)
                .await
                .unwrap()
                .into_inner()
                .clients,
        )
        .ip
    };
    let [behind, direct] = [0, 1].map(|node| cluster.nodes[node].port);

    let (_socket, device) = enrol(tcp(behind, HEADER).await).await.unwrap();
    assert_eq!(ip(&device).await, "192.0.2.7");
    let (_socket, device) = enrol(
        secure(tcp(tls_port, HEADER).await, &tls_client(&TLS13, &certs.read("ca.pem"), None))
            .await
            .unwrap(),
    )
    .await
    .unwrap();
    assert_eq!(ip(&device).await, "192.0.2.7");
    let (_socket, device) = enrol(tcp(direct, "").await).await.unwrap();
    assert_eq!(ip(&device).await, "127.0.0.1");
    assert!(
        enrol(tcp(behind, "").await).await.is_none()
            && enrol(tcp(direct, HEADER).await).await.is_none()
    );
}
