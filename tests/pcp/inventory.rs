//! Who is connected, across the cluster.

use serde_json::json;

use super::Dialect::*;
use super::*;

#[tokio::test]
async fn a_query_is_answered_sorted_without_repeats_and_in_the_askers_scheme() {
    let broker = Broker::open().await;
    let (mut early, mut chunky, mut modern) = (
        broker.join(0, Cthun, "c/agent").await,
        broker.join(1, Pcp1, "b/agent").await,
        broker.join(1, Pcp2, "b/x").await,
    );
    let _device = broker.cluster.nodes[0].enrol().await;
    for agent in [&mut early, &mut chunky, &mut modern] {
        let query =
            json!({ "query": [agent.uri("*/agent"), agent.uri("b/*"), agent.uri("away/agent")] });
        assert_eq!(
            agent.inventory(query).await,
            json!(["b/agent", "b/x", "c/agent"].map(|own| agent.uri(own)))
        );
        assert_eq!(
            agent.inventory(json!({ "query": agent.uri("b/x") })).await,
            json!([agent.uri("b/x")])
        );

        let id = agent
            .write(&agent.envelope(&puppet("inventory_request"), &["/server"]), r#"{"query":7}"#)
            .await;
        agent.is_told(&id, "must be a URI").await;
    }
    early
        .write(
            &early.envelope(&puppet("inventoryrequestschema"), &["/server"]),
            r#"{"query":"cth://*/x"}"#,
        )
        .await;
    assert_eq!(
        early.expect("inventoryresponseschema").await.json(),
        json!({ "uris": ["cth://b/x"] })
    );
}

async fn change(watcher: &mut Agent) -> (Value, Value) {
    let mut change = only(
        watcher.expect("inventory_update").await.json()["changes"].as_array().unwrap().clone(),
    );
    (change["client"].take(), change["change"].take())
}

#[tokio::test]
async fn a_subscription_follows_arrivals_and_departures_through_the_death_of_routers_and_nodes() {
    let mut broker =
        Broker::start(Cluster::of(2, 2).with("TRUNKLINE_ALLOW", "pcp://ctl/*->pcp://*/agent"))
            .await;
    let (mut watcher, first) =
        (broker.join(0, Pcp2, "ctl/x").await, broker.join(1, Pcp1, "a/agent").await);
    assert_eq!(
        watcher.inventory(json!({ "query": ["pcp://*/*"], "subscribe": true })).await,
        json!(["pcp://a/agent"])
    );

    let _unseen = broker.join(1, Pcp1, "b/secret").await;
    let _second = broker.join(1, Pcp2, "b/agent").await;
    assert_eq!(change(&mut watcher).await, (json!("pcp://b/agent"), json!(1)));
    for router in 0..2 {
        broker.cluster.routers[router].kill().start();
        broker.cluster.linked().await;
    }
    drop(first);
    assert_eq!(change(&mut watcher).await, (json!("pcp://a/agent"), json!(-1)));
    broker.cluster.nodes[1].kill();
    assert_eq!(change(&mut watcher).await, (json!("pcp://b/agent"), json!(-1)));

    assert_eq!(
        watcher.inventory(json!({ "query": ["pcp://d/*"], "subscribe": true })).await,
        json!([])
    );
    let _agents = [broker.join(0, Pcp1, "c/agent").await, broker.join(0, Pcp1, "d/agent").await];
    assert_eq!(change(&mut watcher).await, (json!("pcp://d/agent"), json!(1)));

    watcher.inventory(json!({ "query": ["pcp://e/*"], "subscribe": true })).await;
    watcher.inventory(json!({ "query": ["pcp://e/*"], "subscribe": false })).await;
    let _last = broker.join(0, Pcp1, "e/agent").await;
    assert_eq!(
        watcher.inventory(json!({ "query": ["pcp://e/*"] })).await,
        json!(["pcp://e/agent"])
    );
    watcher.is_quiet().await;
}
