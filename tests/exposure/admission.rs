//! The limits on who comes in, and how fast.

use futures_util::future::join_all;
use serde_json::json;

use super::*;

on_each_way! {
    a_storm_is_let_in_at_the_login_rate: Channel Pcp Lime LimeTcp Mats;
    one_address_cannot_take_all_the_logins: Channel Pcp Lime LimeTcp Mats;
    an_identity_has_only_so_many_connections: Pcp Lime Mats;
}

const BEHIND_A_BALANCER: (&str, &str) = ("proxy-protocol-from", "127.0.0.1");

async fn refusal(site: &Site, way: Way, name: &str) -> String {
    site.try_join(way, name).await.err().expect("it was let in")
}

async fn a_storm_is_let_in_at_the_login_rate(way: Way) {
    let site = &Site::with(&[("max-login-rate", "10"), ("max-login-burst", "2")]).await;
    let knock = async |number| {
        let mut refusals = Vec::new();
        until(async || {
            site.try_join(way, &format!("n{number}"))
                .await
                .map_err(|why| refusals.push(why))
                .is_ok()
        })
        .await;
        refusals
    };
    let refusals = site.withstands(way, join_all((0..20).map(knock))).await.concat();
    let hint = if way == Way::LimeTcp { "\"code\":12" } else { "503 retry-after=true" };
    assert!(!refusals.is_empty() && refusals.iter().all(|why| why.contains(hint)), "{refusals:?}");
    assert!(refusals.iter().any(|why| why.contains("(max-login-rate); try again in")));
}

async fn one_address_cannot_take_all_the_logins(way: Way) {
    let mut site = Site::with(&[
        BEHIND_A_BALANCER,
        ("max-address-login-rate", "1"),
        ("max-address-login-burst", "1"),
    ])
    .await;
    let hint = if way == Way::LimeTcp { "max-address-login-rate" } else { "429 retry-after=true" };
    until(async || site.try_join(way, "a").await.is_err_and(|why| why.contains(hint))).await;
    site.claimed_ip = Some("203.0.113.2");
    site.join(way, "b").await;
}

#[tokio::test]
async fn sockets_that_have_yet_to_log_in_are_limited_for_an_address_and_for_the_node() {
    let mut site = Site::with(&[
        BEHIND_A_BALANCER,
        ("max-address-pending", "2"),
        ("max-pending", "3"),
        ("login-time", "1m"),
    ])
    .await;
    let (mut members, mut loiterers) = (Vec::new(), Vec::new());
    for way in Way::ALL {
        members.push(site.join(way, "a").await);
    }
    for (ip, count, limit) in
        [("203.0.113.1", 2, "max-address-pending"), ("203.0.113.2", 1, "max-pending")]
    {
        site.claimed_ip = Some(ip);
        for _ in 0..count {
            loiterers.push(site.dial(Way::Channel, "", None).await.unwrap());
        }
        for way in Way::ALL {
            refusal(&site, way, "b").await;
        }
        site.node()
            .metric_reaches(&format!("node_turned_away_total{{limit=\"{limit}\"}}"), 5)
            .await;
        assert!(refusal(&site, Way::LimeTcp, "b").await.contains(limit));
    }
    loiterers[0].log_in_device("AUTH:").await.unwrap();
    site.join(Way::Mats, "b").await;
}

#[tokio::test]
async fn new_devices_and_guests_are_limited_and_those_who_return_are_not() {
    let site =
        Site::with(&[BEHIND_A_BALANCER, ("max-enrolment-rate", "1"), ("max-enrolment-burst", "1")])
            .await;
    let device = async |auth: &str| {
        site.dial(Way::Channel, "", None).await.unwrap().log_in_device(auth).await
    };
    let guest = async || {
        site.dial(Way::Lime, "", None).await.unwrap().log_in_lime("a", "guest", json!({})).await
    };
    let known = Device::issued(&device("AUTH:").await.unwrap());
    until(async || device("AUTH:").await == Err("AUTH:RETRY".into())).await;
    until(async || guest().await.is_err_and(|why| why.contains("max-enrolment-rate"))).await;
    for _ in 0..5 {
        device(&known.auth()).await.unwrap();
    }
}

async fn an_identity_has_only_so_many_connections(way: Way) {
    let site = Site::with(&[("max-identity-connections", "2")]).await;
    let (first, _second) = (site.join(way, "a/1").await, site.join(way, "a/2").await);
    assert!(refusal(&site, way, "a/3").await.contains("max-identity-connections"));
    site.join(way, "b/1").await;
    drop(first);
    until(async || site.try_join(way, "a/3").await.is_ok()).await;
}

#[tokio::test]
async fn an_overloaded_node_sheds_logins_and_serves_its_clients() {
    let site = Site::with(&[("max-held", "64KiB")]).await;
    let (mut sender, mut member) =
        (site.join(Way::Channel, "").await, site.join(Way::Lime, "a").await);
    site.cluster.redis.process.freeze();
    sender.send(sender.order(0, &"x".repeat(40_000))).await;
    until(async || {
        site.dial(Way::Mats, "", None)
            .await
            .is_err_and(|why| why.starts_with("503 retry-after=true"))
    })
    .await;
    assert!(site.node().metric("node_turned_away_total{limit=\"overload\"}").await > 0);
    site.reach(&mut member, "still").await;
    site.cluster.redis.process.thaw();
    until(async || site.try_join(Way::Mats, "b").await.is_ok()).await;
}
