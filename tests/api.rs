//! The API's front door: bad requests, health and reflection.

use tonic::transport::Endpoint;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use trunkline_client::Code;
use trunkline_client::api::*;

use crate::rig::*;

#[tokio::test]
async fn a_senseless_request_names_its_bad_field() {
    let cluster = Cluster::of(1, 0).with("TRUNKLINE_MAX_TARGETS", "2").start().await;
    let mut relay = cluster.routers[0].api().relay();
    let nameless = SendRequest {
        message: Some(Message { service: "a:b".into(), ..Default::default() }),
        ..request(&[ABSENT], "")
    };
    let consume = |kind| tokio_stream::iter([ConsumeRequest { kind: Some(kind) }]);
    let list = |pattern: &str, token: &str| ListPresenceRequest {
        pattern: pattern.into(),
        page_size: 0,
        page_token: token.into(),
    };
    for (status, words) in [
        (relay.send(request(&[], "")).await.unwrap_err(), "targets"),
        (relay.send(request(&[ABSENT; 3], "")).await.unwrap_err(), "max-targets (2)"),
        (
            relay.send(SendRequest { message: None, ..request(&[ABSENT], "") }).await.unwrap_err(),
            "message",
        ),
        (relay.send(nameless).await.unwrap_err(), "message.service"),
        (relay.send(stored(ABSENT, 1, std::time::Duration::ZERO)).await.unwrap_err(), "ttl"),
        (
            relay.watch_presence(WatchPresenceRequest { pattern: "?".into() }).await.unwrap_err(),
            "pattern",
        ),
        (relay.list_presence(list("device://a*", "")).await.unwrap_err(), "pattern"),
        (relay.list_presence(list("", "made up")).await.unwrap_err(), "page_token"),
        (
            relay
                .consume(consume(consume_request::Kind::Settle(Settle::default())))
                .await
                .unwrap_err(),
            "subscribe",
        ),
        (
            relay
                .consume(consume(consume_request::Kind::Subscribe(Subscribe::default())))
                .await
                .unwrap_err(),
            "subscribe.service",
        ),
    ] {
        assert!(
            status.code() == Code::InvalidArgument && status.message().contains(words),
            "{words}: {status}"
        );
    }
}

#[tokio::test]
async fn health_and_reflection_need_no_key() {
    let cluster = Cluster::of(1, 0).start().await;
    let channel = Endpoint::from_shared(format!("http://{}", loopback(cluster.routers[0].grpc)))
        .unwrap()
        .connect_lazy();
    for service in ["", "trunkline.v1.Relay"] {
        let check = async || {
            HealthClient::new(channel.clone())
                .check(HealthCheckRequest { service: service.into() })
                .await
        };
        until(async || {
            check()
                .await
                .is_ok_and(|response| response.get_ref().status() == ServingStatus::Serving)
        })
        .await;
    }

    macro_rules! describe_relay {
        ($version:ident) => {{
            use tonic_reflection::pb::$version::*;
            let wanted = server_reflection_request::MessageRequest::FileContainingSymbol(
                "trunkline.v1.Relay".into(),
            );
            let request =
                ServerReflectionRequest { host: String::new(), message_request: Some(wanted) };
            let mut client = server_reflection_client::ServerReflectionClient::new(channel.clone());
            let mut responses = client
                .server_reflection_info(tokio_stream::iter([request]))
                .await
                .unwrap()
                .into_inner();
            match responses.message().await.unwrap().unwrap().message_response {
                Some(server_reflection_response::MessageResponse::FileDescriptorResponse(
                    files,
                )) => files.file_descriptor_proto.concat(),
                other => panic!("{other:?}"),
            }
        }};
    }
    for descriptor in [describe_relay!(v1), describe_relay!(v1alpha)] {
        assert!(String::from_utf8_lossy(&descriptor).contains("SendStream"));
    }
}

#[tokio::test]
async fn a_new_router_behind_a_plain_tcp_balancer_gets_traffic_and_streams_carry_on() {
    let cluster = Cluster::of(2, 1).with("TRUNKLINE_MAX_CONNECTION_AGE", "1s").start().await;
    let (balancer, (mut client, device)) =
        (Proxy::to(cluster.routers[0].grpc), cluster.nodes[0].enrol().await);
    let api = Api::new(balancer.port, Some(API_KEY));
    let mut consumer = api.consume("shop", 0).await;

    balancer.repoint(cluster.routers[1].grpc);
    until(async || {
        // The client library may fail a call that it had queued when the router asked it to move.
        let _ = api.relay().send(request(&[&device.address()], "x")).await;
        cluster.routers[1].metric("router_outcomes").await > 0
    })
    .await;
    client.send("OUT:shop:1:to the old stream").await;
    assert_eq!(body(&soon(consumer.next()).await.unwrap()), "to the old stream");
}
