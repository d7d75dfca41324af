//! The directory, leases and device changes.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use trunkline_model::{Change, ChangeState, ConnectionId, Fence, NodeId, Presence, Reception};
use trunkline_store::{Claim, LeaseState, Registration, Store};

use super::{address, contract, service};
use crate::rig::{ABSENT, HOUR, only, until};

contract!(
    the_newest_login_owns_the_address,
    a_republished_connection_keeps_its_fence_and_loses_to_a_higher,
    claims_that_come_together_are_each_answered,
    an_identity_has_a_route_for_each_instance,
    an_identity_has_only_so_many_addresses,
    a_login_that_yields_loses_and_a_route_keeps_its_reception,
    an_abandoned_login_leaves_the_working_connections_route,
    a_nodes_clients_are_listed_in_order,
    a_revoked_identity_can_neither_log_in_nor_be_republished,
    a_term_lasts_until_the_lease_lapses_or_is_released,
    a_change_is_decided_only_while_it_is_remembered,
);

fn node(name: &str) -> NodeId {
    name.parse().unwrap()
}

fn client(at: &str, on: &str, serial: u64) -> Presence {
    Presence {
        address: address(at),
        connection: ConnectionId { node: node(on), serial },
        connected_at: SystemTime::now(),
        ip: "2001:db8::7".parse().ok().filter(|_| serial > 1),
    }
}

async fn claim(store: &dyn Store, client: &Presence, fence: Option<Fence>) -> Registration {
    only(store.register(&[Claim::new(client.clone(), fence)]).await).unwrap()
}

async fn log_in(store: &dyn Store, client: &Presence) -> (Fence, Vec<NodeId>) {
    match claim(store, client, None).await {
        Registration::Won { fence, displaced, .. } => (fence, displaced),
        lost => panic!("a login cannot lose: {lost:?}"),
    }
}

async fn owners(store: &dyn Store, at: &str) -> Vec<String> {
    let routes = store.routes(&address(at)).await.unwrap();
    let mut owners: Vec<_> =
        routes.iter().map(|route| format!("{} on {}", route.address, route.node)).collect();
    owners.sort();
    owners
}

async fn the_newest_login_owns_the_address(store: &dyn Store) {
    let (old, new) = (client(ABSENT, "a", 1), client(ABSENT, "b", 1));
    let ((first, nobody), (second, displaced)) =
        (log_in(store, &old).await, log_in(store, &new).await);
    assert_eq!((first < second, nobody, displaced), (true, vec![], vec![node("a")]));

    store.unregister(std::slice::from_ref(&old)).await.unwrap();
    assert_eq!(owners(store, ABSENT).await, [format!("{ABSENT} on b")]);
    store.unregister(&[new]).await.unwrap();
    assert_eq!(owners(store, ABSENT).await, [""; 0]);
    assert!(log_in(store, &old).await.0 > second, "fences rise even with no record of the last");
}

async fn a_republished_connection_keeps_its_fence_and_loses_to_a_higher(store: &dyn Store) {
    let (old, new, future) =
        (client("pcp://h/x", "a", 1), client("pcp://h/x", "b", 1), Fence(1 << 52));
    assert_eq!(
        claim(store, &old, Some(Fence(5))).await,
        Registration::Won { fence: Fence(5), displaced: vec![], has_news: false }
    );
    assert_eq!(
        claim(store, &new, Some(future)).await,
        Registration::Won { fence: future, displaced: vec![node("a")], has_news: false }
    );
    assert_eq!(
        claim(store, &new, Some(future)).await,
        Registration::Won { fence: future, displaced: vec![node("a")], has_news: false }
    );
    assert_eq!(claim(store, &old, Some(Fence(5))).await, Registration::Lost { to: future });
    assert_eq!(
        log_in(store, &old).await.0,
        Fence(future.0 + 1),
        "a fence beats the last even if the clock is behind it"
    );
}

async fn an_abandoned_login_leaves_the_working_connections_route(store: &dyn Store) {
    let [working, abandoned, newest] =
        [("a", 1), ("b", 1), ("b", 11)].map(|(on, serial)| client(ABSENT, on, serial));
    log_in(store, &working).await;
    log_in(store, &abandoned).await;
    assert_eq!(log_in(store, &newest).await.1, [node("a"), node("b")]);
    store.unregister(&[abandoned, newest]).await.unwrap();
    assert_eq!(owners(store, ABSENT).await, [format!("{ABSENT} on a")]);
}

async fn claims_that_come_together_are_each_answered(store: &dyn Store) {
    let at = |number| format!("pcp://h{number}/x");
    store.revoke(&address("pcp://h70")).await.unwrap();
    claim(store, &client(&at(130), "b", 1), Some(Fence(500))).await;
    let claims: Vec<_> = (1..150)
        .map(|number| Claim::new(client(&at(number), "a", number), Some(Fence(number))))
        .collect();
    let expected = |number| {
        Ok(match number {
            70 => Registration::Revoked,
            130 => Registration::Lost { to: Fence(500) },
            _ => Registration::Won { fence: Fence(number), displaced: vec![], has_news: false },
        })
    };
    assert_eq!(store.register(&claims).await, (1..150).map(expected).collect::<Vec<_>>());

    let pool = (1..=9).map(|serial| client(&format!("lime://pool@d/{serial}"), "a", serial));
    store.register(&pool.map(|client| Claim::new(client, None)).collect::<Vec<_>>()).await;
    let routes = store.routes(&address("lime://pool@d")).await.unwrap();
    let fences: BTreeSet<_> = routes.iter().map(|route| route.fence).collect();
    assert_eq!(fences.len(), 9, "of any two instances, one is the newer");
}

async fn an_identity_has_a_route_for_each_instance(store: &dyn Store) {
    for (serial, at) in (1..).zip(["pcp://h}/x y", "pcp://h}/a%2Fb", "pcp://h}-2/x", "mats://h}/x"])
    {
        log_in(store, &client(at, "a", serial)).await;
    }
    for at in ["pcp://h}", "pcp://h}/other"] {
        assert_eq!(owners(store, at).await, ["pcp://h}/a%2Fb on a", "pcp://h}/x y on a"]);
    }
}

async fn a_revoked_identity_can_neither_log_in_nor_be_republished(store: &dyn Store) {
    let (revoked, other) = (client("pcp://h/x", "a", 1), client("pcp://other/x", "a", 2));
    let (fence, _) = log_in(store, &revoked).await;
    store.revoke(&address("pcp://h/y")).await.unwrap();
    for fence in [None, Some(fence)] {
        assert_eq!(claim(store, &revoked, fence).await, Registration::Revoked);
    }
    assert_eq!(
        (store.is_revoked(&revoked.address).await, store.is_revoked(&other.address).await),
        (Ok(true), Ok(false))
    );
    log_in(store, &other).await;

    for (issued_at, is_refused) in
        [(SystemTime::now() - HOUR, true), (SystemTime::now() + HOUR, false)]
    {
        let login = Claim { issued_at: Some(issued_at), ..Claim::new(revoked.clone(), None) };
        assert_eq!(only(store.register(&[login]).await) == Ok(Registration::Revoked), is_refused);
    }
}

async fn a_nodes_clients_are_listed_in_order(store: &dyn Store) {
    let clients: Vec<_> = (1..)
        .zip(["mats://a/1", "pcp://a/1", "pcp://a/1 x", "pcp://é/1"])
        .map(|(serial, at)| client(at, "a", serial))
        .collect();
    for client in clients.iter().rev().chain([&client("pcp://b/1", "b", 1)]) {
        log_in(store, client).await;
    }
    let list = async |prefix, after: Option<usize>, limit| {
        store
            .clients_of(&node("a"), prefix, after.map(|index| &clients[index].address), limit)
            .await
            .unwrap()
    };
    assert_eq!(list("", None, 9).await, clients);
    assert_eq!(list("pcp://", None, 2).await, clients[1..3]);
    assert_eq!(list("pcp://", Some(1), 9).await, clients[2..]);
    assert_eq!(list("pcp://é", Some(0), 9).await, clients[3..]);
    assert_eq!(list("mats://", Some(1), 9).await, []);

    store.unregister(&clients[1..]).await.unwrap();
    assert_eq!(list("", None, 9).await, clients[..1]);
}

async fn a_term_lasts_until_the_lease_lapses_or_is_released(store: &dyn Store) {
    let (node, long) = (node("a"), Duration::from_secs(600));
    let state = async || only(store.survey().await.unwrap().leases).state;

    let first = store.renew(&node, long, None).await.unwrap();
    assert_eq!(state().await, LeaseState::Publishing);
    assert_eq!(store.renew(&node, long, Some(first)).await, Ok(first));
    assert_eq!(state().await, LeaseState::Published);

    store.renew(&node, Duration::from_millis(1), Some(first)).await.unwrap();
    until(async || matches!(state().await, LeaseState::Lapsed { .. })).await;
    let second = store.renew(&node, long, Some(first)).await.unwrap();
    assert_eq!((second != first, state().await), (true, LeaseState::Publishing));

    store.release(&node).await.unwrap();
    let survey = store.survey().await.unwrap();
    assert_eq!((survey.leases, Ok(survey.epoch)), (vec![], store.epoch().await));
    assert_ne!(store.renew(&node, long, Some(second)).await, Ok(second));
}

async fn a_change_is_decided_only_while_it_is_remembered(store: &dyn Store) {
    let device = address(ABSENT);
    store.begin_change(&device, &service("WebPush")).await.unwrap();
    assert_eq!(
        store.changes(&device).await.unwrap(),
        [Change { service: service("webpush"), state: ChangeState::Pending }]
    );

    store.decide_change(&device, &service("webpush"), ChangeState::Accepted).await.unwrap();
    let change = only(store.changes(&device).await.unwrap());
    assert_eq!((change.service.as_str(), change.state), ("WebPush", ChangeState::Accepted));

    store.forget_change(&device, &service("WEBPUSH")).await.unwrap();
    store.decide_change(&device, &service("webpush"), ChangeState::Refused).await.unwrap();
    assert_eq!(store.changes(&device).await.unwrap(), []);
}

async fn a_login_that_yields_loses_and_a_route_keeps_its_reception(store: &dyn Store) {
    let (first, second) = (client("lime://a@b/x", "one", 1), client("lime://a@b/x", "two", 1));
    let register = async |claim| only(store.register(&[claim]).await).unwrap();
    let yielding = |client: &Presence| Claim { yields: true, ..Claim::new(client.clone(), None) };
    let Registration::Won { fence, .. } = register(yielding(&first)).await else { panic!() };
    let reception =
        Reception { revision: 1, priority: -5, round_robin: true, ..Reception::default() };
    register(Claim { reception, ..Claim::new(first.clone(), Some(fence)) }).await;
    assert_eq!(register(yielding(&second)).await, Registration::Lost { to: fence });
    store.unregister(std::slice::from_ref(&second)).await.unwrap();
    assert_eq!(only(store.routes(&first.address).await.unwrap()).reception, reception);

    store.unregister(&[first]).await.unwrap();
    assert!(
        matches!(register(yielding(&second)).await, Registration::Won { displaced, .. } if displaced.is_empty())
    );
}

async fn an_identity_has_only_so_many_addresses(store: &dyn Store) {
    let mut crowded = Vec::new();
    for (serial, at) in
        (1..).zip(["pcp://a/1", "pcp://a/2", "pcp://a/3", "pcp://a/2", "pcp://ab/1"])
    {
        let claim = Claim { most_connections: 2, ..Claim::new(client(at, "n", serial), None) };
        crowded.push(only(store.register(&[claim]).await) == Ok(Registration::Crowded));
    }
    assert_eq!(crowded, [false, false, true, false, false]);
}
