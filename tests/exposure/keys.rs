//! API keys, and reloading them along with the rules and the limits.

use serde_json::json;
use tokio_stream::StreamExt;
use trunkline_client::api::*;
use trunkline_client::{Code, Status};

use super::*;

const KEYS: &str = r#"
api-keys = [
    { key = "send", services = ["Shop"], actions = ["send"] },
    { key-file = "consume.key", services = ["shop"], actions = ["consume"] },
    { key = "presence", actions = ["presence"] },
    { key = "admin", actions = ["admin"] },
    { key = "bank", services = ["bank"], actions = ["send", "consume"] },
]
"#;

async fn site(config: &str) -> Site {
    let mut site =
        Site::prepare(&[("config", "trunkline.toml"), ("api-key-previous", "previous")]).await;
    site.cluster.routers[0].write("trunkline.toml", config).write("consume.key", "consume\n");
    site.cluster.nodes[0].write("trunkline.toml", config);
    site.start().await
}

/// Every call, as `shop`, with the action that it needs and how it ended.
async fn calls(api: &Api) -> [(&'static str, Code); 16] {
    fn code<T>(result: Result<T, Status>) -> Code {
        result.err().map_or(Code::Ok, |status| status.code())
    }
    let (mut relay, send) = (api.relay(), request(&[ABSENT], ""));
    let streamed = async {
        let requests = tokio_stream::iter([SendStreamRequest { sends: vec![send.clone()] }]);
        let response =
            api.relay().send_stream(requests).await?.into_inner().next().await.unwrap()?;
        let delivery = &response.results[0].deliveries[0];
        if delivery.outcome() == Outcome::Rejected {
            Err(Status::permission_denied(&delivery.reason))
        } else {
            Ok(())
        }
    };
    let subscribe =
        consume_request::Kind::Subscribe(Subscribe { service: "shop".into(), prefetch: 0 });
    let dead = || DeadLettersRequest { service: "shop".into(), limit: 0 };
    let account = || AccountRequest { address: "lime://a@b".into() };
    [
        ("send", code(relay.send(send.clone()).await)),
        ("send", code(streamed.await)),
        ("send", code(api.call(ABSENT, message("", "")).await)),
        (
            "consume",
            code(
                relay.consume(tokio_stream::iter([ConsumeRequest { kind: Some(subscribe) }])).await,
            ),
        ),
        ("presence", code(relay.list_presence(ListPresenceRequest::default()).await)),
        ("presence", code(relay.watch_presence(WatchPresenceRequest::default()).await)),
        (
            "admin",
            code(
                relay
                    .disconnect(DisconnectRequest { target: ABSENT.into(), ..Default::default() })
                    .await,
            ),
        ),
        (
            "admin",
            code(
                relay
                    .put_account(PutAccountRequest {
                        address: account().address,
                        ..Default::default()
                    })
                    .await,
            ),
        ),
        ("admin", code(relay.get_account(account()).await)),
        ("admin", code(relay.delete_account(account()).await)),
        ("admin", code(relay.list_accounts(ListAccountsRequest::default()).await)),
        ("admin", code(relay.list_nodes(ListNodesRequest {}).await)),
        (
            "admin",
            code(relay.read_mailbox(ReadMailboxRequest { address: ABSENT.into(), limit: 0 }).await),
        ),
        ("admin", code(relay.list_spools(ListSpoolsRequest {}).await)),
        ("admin", code(relay.list_dead_letters(dead()).await)),
        ("admin", code(relay.replay_dead_letters(dead()).await)),
    ]
}

#[tokio::test]
async fn every_call_takes_a_key_with_its_action_and_its_service_and_no_other() {
    let mut site = site(KEYS).await;
    let check = async |port, key: Option<&str>, is_known: bool| {
        for (action, code) in calls(&Api::new(port, key)).await {
            let expected: &[_] = match key {
                _ if !is_known => &[Code::Unauthenticated],
                Some(key) if [action, API_KEY, "previous"].contains(&key) => {
                    &[Code::Ok, Code::NotFound]
                }
                _ => &[Code::PermissionDenied],
            };
            assert!(expected.contains(&code), "{action} with {key:?}: {code:?}");
        }
    };
    let router = &mut site.cluster.routers[0];
    for key in [None, Some("wrong"), Some(&API_KEY[1..]), Some(CLUSTER_SECRET)] {
        check(router.grpc, key, false).await;
    }
    for key in [API_KEY, "previous", "send", "consume", "presence", "admin", "bank"] {
        check(router.grpc, Some(key), true).await;
    }
    assert!(router.write("trunkline.toml", "").reload().await);
    check(router.grpc, Some("admin"), false).await;
}

#[tokio::test]
async fn a_stream_ends_with_its_key_and_not_with_another() {
    let mut site = site(KEYS).await;
    let router = &mut site.cluster.routers[0];
    let api = |key| Api::new(router.grpc, Some(key));
    let (mut withdrawn, mut kept) =
        (api("consume").consume("shop", 0).await, api("bank").consume("bank", 0).await);
    let mut watcher = Watcher::start(&api("presence"), "").await;
    let mut sends =
        api("send").relay().send_stream(tokio_stream::pending()).await.unwrap().into_inner();
    let config = KEYS.replace("\"presence\", actions", "\"p2\", actions").replace("Shop", "other");
    assert!(router.write("consume.key", "rotated").write("trunkline.toml", config).reload().await);
    let ends = [
        soon(withdrawn.next()).await.err(),
        soon(watcher.stream.message()).await.err(),
        soon(sends.message()).await.err(),
    ];
    assert_eq!(ends.map(|status| status.unwrap().code()), [Code::Unauthenticated; 3]);
    site.node().enrol().await.0.send("OUT:bank:1:hi").await;
    assert_eq!(next_message(&mut kept).await.1.body, "hi");
}

#[tokio::test]
async fn a_reload_applies_to_connected_clients_and_a_bad_file_changes_nothing() {
    let mut site = site("allow = ['*->topic://news', 'pcp://*->pcp://*']\nmax-body = 100").await;
    let (mut device, own) = site.node().v2(None).await;
    assert!(device.ask("SUB:news").await.contains("ACK"));
    let (mut mats, mut agent) = (site.join(Way::Mats, "a").await, site.join(Way::Pcp, "a").await);
    mats.ask(json!([{ "t": "SUB", "eid": "news" }]), "SUB_OK").await.unwrap();
    let query = json!({ "query": ["pcp://*/*"], "subscribe": true });
    agent.ask(json!({ "id": "1", "message_type": "http://puppetlabs.com/inventory_request", "data": query }), "pcp://a/agent").await.unwrap();

    let large = "x".repeat(5000);
    let bad = [
        "max-body = 9000\nallow = ['nonsense']",
        "max-body = 9000\nmax-bodies = 1",
        "max-body = 9000\n[[api-keys]]\nkey-file = 'absent'\nactions = ['send']",
    ];
    for config in bad {
        assert!(!site.cluster.routers[0].write("trunkline.toml", config).reload().await);
        assert_eq!(site.api().send(&own.address(), &large).await, Outcome::Rejected);
    }

    assert!(
        site.cluster.nodes[0]
            .write("trunkline.toml", "max-body = 9000\nmax-connections = 3")
            .reload()
            .await
    );
    assert!(site.cluster.routers[0].write("trunkline.toml", "max-body = 9000").reload().await);
    assert_eq!(device.text().await, "SUB:news:DENIED");
    mats.is_told("SUB_NO_AUTH").await;
    agent.is_told("\"change\":-1").await;
    assert_eq!(device.ask(&format!("OUT:shop:1:{large}")).await, "OUT:shop:1:ACK");
    assert_eq!(site.api().send(&own.address(), &large).await, Outcome::Sent);
    assert_eq!(site.node().greet().await.ask("AUTH:").await, "AUTH:RETRY");
}
