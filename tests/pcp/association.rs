//! Who may have which URI, and for how long.

use std::time::SystemTime;

use futures_util::StreamExt;
use tokio_rustls::rustls::version::TLS12;
use tokio_tungstenite::tungstenite::Message;
use trunkline_client::api::{DisconnectRequest, Outcome};

use super::Dialect::*;
use super::agent::chunked;
use super::*;
use serde_json::json;

#[tokio::test]
async fn before_association_messages_are_dropped_and_nonsense_gets_an_error() {
    let broker = Broker::open().await;
    let mut listener = broker.join(1, Pcp1, "b/agent").await;
    for dialect in [Cthun, Pcp1] {
        let mut agent = broker.dial(0, dialect, "a/agent").await;
        agent.tell(&["b/agent"], "too early").await;
        agent.client.send(b"\x01\x01\xff\xff\xff\xff".to_vec()).await;
        assert!(agent.error().await.1.starts_with("Could not decode message"));

        // As the Ruby client does it, with empty chunks; and long expired.
        let mut request = agent.associate_request();
        request["expires"] = "2001-01-01T00:00:00Z".into();
        agent
            .client
            .send(chunked(&[(1, request.to_string().as_bytes()), (2, b""), (3, b"")]))
            .await;
        assert_eq!(agent.expect("associate_response").await.json()["success"], true);

        agent.associate().await;
        agent.tell(&["b/agent"], "in time").await;
        assert_eq!(listener.next().await.data, b"in time");
    }
}

#[tokio::test]
async fn a_sender_that_is_not_the_certificates_is_refused_in_its_own_dialect() {
    let broker = Broker::open().await;
    let mut early = broker.dial(0, Cthun, "a/agent").await;
    let mut request = early.associate_request();
    request["sender"] = "cth://b/agent".into();
    let id = early.write(&request, "").await;
    let error = early.expect("errorschema").await.json();
    assert_eq!((&error["id"], &error["message_type"]), (&id, &puppet("associate_request").into()));
    early.associate().await;

    // The second is associated already, as another type.
    for (mut agent, sender) in [
        (broker.dial(1, Pcp1, "a/x").await, "pcp://b/x"),
        (broker.join(1, Pcp1, "a/y").await, "pcp://a/z"),
    ] {
        let mut request = agent.associate_request();
        request["sender"] = sender.into();
        let id = agent.write(&request, "").await;
        let response = agent.expect("associate_response").await.json();
        assert!(
            response["id"] == id && response["success"] == false && response["reason"].is_string()
        );
        assert_eq!(agent.client.closed().await.0, 4002);
    }
    until(async || broker.api().present("pcp://*").await == ["pcp://a/agent"]).await;
}

#[tokio::test]
async fn reserved_types_wildcards_and_sockets_without_a_certificate_are_refused() {
    let broker = Broker::open().await;
    for own in ["a/server", "shop/service", "a/*", "*/agent"] {
        let mut agent = broker.dial(0, Pcp1, own).await;
        agent.write(&agent.associate_request(), "").await;
        assert_eq!(agent.expect("associate_response").await.json()["success"], false);
        assert_eq!(agent.client.closed().await.0, 4002);
        assert_eq!(broker.dial(1, Pcp2, own).await.client.closed().await.0, 4002);
    }
    let (node, anonymous) =
        (&broker.cluster.nodes[0], tls_client(&TLS12, &broker.certs.read("ca.pem"), None));
    assert_eq!(
        Agent::dial(node.tls_port, &anonymous, Pcp1, "a/b").await.unwrap().client.closed().await.0,
        4003
    );
    assert_eq!(Client::at(node.port, "/pcp2/agent").await.unwrap().closed().await.0, 4003);
}

#[tokio::test]
async fn the_path_gives_the_version_and_perhaps_the_type() {
    let broker = Broker::open().await;
    let (port, tls) = (broker.cluster.nodes[0].tls_port, broker.certs.client("a"));
    let mut agents = Vec::new();
    for (dialect, own, path) in [
        (Pcp1, "a/one", "/pcp/"),
        (Pcp1, "a/two", "/pcp/two"),
        (Pcp1, "a/three", "/pcp/vNext"),
        (Pcp2, "a/agent", "/pcp2/"),
        (Cthun, "a/four", "/cthun/"),
    ] {
        agents.push(Agent::dial_path(port, &tls, dialect, own, path).await.unwrap());
        agents.last_mut().unwrap().associate().await;
    }
    assert_eq!(
        agents[0].inventory(json!({ "query": ["pcp://a/*"] })).await,
        json!(["pcp://a/agent", "pcp://a/four", "pcp://a/one", "pcp://a/three", "pcp://a/two"])
    );

    let mut agent = Agent::dial_path(port, &tls, Pcp1, "a/five", "/pcp/six").await.unwrap();
    agent.write(&agent.associate_request(), "").await;
    assert_eq!(agent.expect("associate_response").await.json()["success"], false);
}

#[tokio::test]
async fn the_newest_connection_wins_across_nodes_and_a_dropped_socket_disassociates() {
    let broker = Broker::open().await;
    let mut old = broker.join(0, Cthun, "a/agent").await;
    for (node, dialect) in [(1, Pcp1), (1, Pcp2), (0, Pcp1)] {
        let mut new = broker.join(node, dialect, "a/agent").await;
        assert_eq!(old.client.closed().await.0, 4000);
        assert!(
            soon(old.client.socket.next()).await.is_none_or(|end| end.is_err()),
            "the node ends the TCP connection"
        );
        assert_eq!(broker.api().send("cth://a/agent", "1").await, Outcome::Sent);
        assert_eq!(new.next().await.data, b"1");
        old = new;
    }
    drop(old);
    until(async || broker.api().send("pcp://a/agent", "1").await == Outcome::Offline).await;
}

#[tokio::test]
async fn one_that_never_associates_or_falls_silent_is_closed() {
    let broker = Broker::start(
        Cluster::of(1, 2).with("TRUNKLINE_LOGIN_TIME", "4s").with("TRUNKLINE_PCP_IDLE_TIME", "5s"),
    )
    .await;
    let (mut idle, mut pinging) =
        (broker.join(1, Pcp2, "b/agent").await, broker.join(1, Pcp1, "c/agent").await);
    let mut anonymous = broker.dial(0, Pcp1, "a/agent").await;
    let closes = async { [anonymous.client.closed().await.0, idle.client.closed().await.0] };
    let pings = until(async || {
        pinging.client.send(Message::Ping(Default::default())).await;
        !pinging.client.socket.next().await.unwrap().unwrap().is_pong()
    });
    tokio::select! {
        codes = closes => assert_eq!(codes, [4100, 4101]),
        () = pings => panic!("a ping is not silence"),
    }
    pinging.is_quiet().await;
}

#[tokio::test]
async fn a_passing_fault_is_never_a_refusal() {
    let mut broker = Broker::start(Cluster::of(1, 2).with("TRUNKLINE_MAX_CONNECTIONS", "1")).await;
    let _first = broker.join(0, Pcp1, "a/agent").await;
    for node in 0..2 {
        let mut agent = broker.dial(node, Pcp1, "b/agent").await;
        let id = agent.write(&agent.associate_request(), "").await;
        agent.is_told(&id, "try again").await;
        assert_eq!(agent.client.closed().await.0, 1011);
        assert_eq!(broker.dial(node, Pcp2, "b/agent").await.client.closed().await.0, 1011);
        broker.cluster.redis.process.kill();
    }
}

#[tokio::test]
async fn a_reloaded_revocation_list_closes_the_sockets_that_it_revokes() {
    let broker = Broker::open().await;
    let mut kept = broker.join(0, Pcp1, "kept/agent").await;
    let mut revoked =
        [broker.join(0, Pcp1, "stolen/a").await, broker.join(1, Pcp2, "stolen/b").await];
    let mut unassociated = broker.dial(0, Pcp1, "stolen/c").await;
    broker.certs.revoke(&["stolen"]);
    for (agent, node) in revoked.iter_mut().zip(&broker.cluster.nodes) {
        assert_eq!(agent.client.closed().await.0, 1012);
        assert!(
            Agent::dial(node.tls_port, &broker.certs.client("stolen"), Pcp2, "stolen/b")
                .await
                .is_err()
        );
    }
    unassociated.write(&unassociated.associate_request(), "").await;
    assert_eq!(unassociated.client.closed().await.0, 1012);
    kept.is_quiet().await;
}

#[tokio::test]
async fn revoking_through_the_api_refuses_the_certificates_issued_until_then() {
    let broker = Broker::open().await;
    let mut agent = broker.join(0, Pcp1, "a/agent").await;
    let request =
        DisconnectRequest { target: "pcp://a".into(), reason: "stolen".into(), revoke: true };
    broker.api().relay().disconnect(request).await.unwrap();
    assert_eq!(agent.client.closed().await, (4201, "stolen".into()));
    assert_eq!(broker.dial(1, Pcp2, "a/other").await.client.closed().await.0, 4002);

    let revoked_at = SystemTime::now();
    // A certificate's times are whole seconds.
    until(async || revoked_at.elapsed().unwrap().as_secs() > 0).await;
    let renewed =
        broker.certs.client_with("a", |params| params.not_before = SystemTime::now().into());
    Agent::dial(broker.cluster.nodes[1].tls_port, &renewed, Pcp1, "a/agent")
        .await
        .unwrap()
        .associate()
        .await;
}
