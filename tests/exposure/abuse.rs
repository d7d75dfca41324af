//! Each of these is refused by name, in bounded memory, while a neighbour is served.

use std::io::Write;
use std::time::Instant;

use flate2::Compression;
use flate2::write::GzEncoder;
use futures_util::future::join_all;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

on_each_way! {
    an_oversized_frame: Channel Pcp Lime LimeTcp Mats;
    endless_fragments: Channel Pcp Lime Mats;
    deep_json: Pcp Lime LimeTcp Mats;
    gzip_that_inflates_past_the_limit: LimeTcp Mats;
    a_stalled_handshake: Channel Pcp Lime LimeTcp Mats;
    a_reader_that_has_stopped: Channel Pcp Lime LimeTcp Mats;
    a_flood: Channel Pcp Lime LimeTcp Mats;
}

/// The header of a masked frame, whose mask is zeros.
fn frame_head(first_byte: u8, length: u64) -> Vec<u8> {
    [&[first_byte, 0xff][..], &length.to_be_bytes(), &[0; 4]].concat()
}

async fn an_oversized_frame(way: Way) {
    let site = Site::with(&[]).await;
    let start = |bytes: usize| match way {
        Way::LimeTcp => format!("{{\"a\":\"{}", " ".repeat(bytes)).into(),
        _ => frame_head(0x81, bytes as u64),
    };
    site.withstands(way, async {
        let mut member = site.join(way, "a").await;
        member.send_raw(&start(if way == Way::LimeTcp { 2200 * 1024 } else { 1 << 40 })).await;
        member.is_told("max-body").await;
        // A PCP 2 client is logged in by its certificate.
        if way != Way::Pcp {
            let mut stranger = site.dial(way, "b", None).await.unwrap();
            stranger.send_raw(&start(33 * 1024)).await;
            stranger.is_told("max-login-frame").await;
        }
    })
    .await;
}

async fn endless_fragments(way: Way) {
    let site = Site::with(&[]).await;
    site.withstands(way, async {
        for (bytes, count) in [(0, 70_000), (65_536, 70)] {
            let mut visitor = site.join(way, "a").await;
            let fragment = [frame_head(0, bytes as u64), vec![b' '; bytes]].concat();
            visitor.send_raw(&[frame_head(1, 0), fragment.repeat(count)].concat()).await;
            visitor.is_told("fragments").await;
        }
    })
    .await;
}

async fn deep_json(way: Way) {
    let site = Site::with(&[]).await;
    site.withstands(way, async {
        let mut visitor = site.join(way, "a").await;
        visitor.send(visitor.order(1, &("[".repeat(200_000) + &"]".repeat(200_000)))).await;
        visitor.is_told("max-json-depth").await;
    })
    .await;
}

async fn gzip_that_inflates_past_the_limit(way: Way) {
    let site = Site::with(&[]).await;
    let gzip = |bytes: &[u8]| {
        let mut member = GzEncoder::new(Vec::new(), Compression::best());
        member.write_all(bytes).and_then(|()| member.finish()).unwrap()
    };
    let bomb = [gzip(b"{\"a\":\""), gzip(&vec![b' '; 1 << 20]).repeat(1000)].concat();
    site.withstands(way, async {
        let mut visitor = site.dial(way, "a", None).await.unwrap();
        if way == Way::Mats {
            visitor
                .ask(json!([{ "type": "HELLO", "jwt_access_token": token("a") }]), "WELCOME")
                .await
                .unwrap();
            visitor.send(bomb).await;
            return visitor.is_told("inflated").await;
        }
        let id = visitor.ask(json!({ "state": "new" }), "gzip").await.unwrap()["id"].take();
        visitor
            .ask(json!({ "id": id, "state": "negotiating", "compression": "gzip" }), "gzip")
            .await
            .unwrap();
        visitor.send_raw(&bomb).await;
        site.node().metric_reaches("node_closes_total{reason=\"too_large\"}", 1).await;
    })
    .await;
}

async fn a_stalled_handshake(way: Way) {
    let site = Site::with(&[("login-time", "4s")]).await;
    let half: &[u8] = match way {
        Way::Pcp => b"\x16\x03\x01\x02\x00\x01",
        Way::LimeTcp => b"{\"state\":",
        _ => b"GET /lime HTTP/1.1\r\nHost:",
    };
    let stall = async |bytes: &[u8]| {
        let mut socket = site.socket(site.port(way)).await;
        socket.write_all(bytes).await.unwrap();
        socket.read_to_end(&mut Vec::new()).await.unwrap();
    };
    let upgraded = async {
        if way != Way::Pcp {
            return site.dial(way, "a", None).await.unwrap().is_told("login-time").await;
        }
        let socket =
            secure(site.socket(site.port(way)).await, &site.certs.client("a")).await.unwrap();
        let mut unassociated = Client::upgrade(socket, "wss://localhost/pcp").await.unwrap();
        assert!(unassociated.closed().await.1.contains("login-time"));
    };
    site.withstands(way, async { tokio::join!(join_all([&b""[..], half].map(stall)), upgraded) })
        .await;
}

async fn a_reader_that_has_stopped(way: Way) {
    let site = Site::with(&[("write-stall", "4s"), ("max-unwritten", "256KiB")]).await;
    site.withstands(way, async {
        let visitor = site.join(way, "a").await;
        let mut flood = request(&[&visitor.live_target()], "");
        flood.message = Some(json_text(&"x".repeat(256 * 1024)));
        let (api, stalls) = (site.api(), "node_closes_total{reason=\"stalled\"}");
        while !only(api.deliveries(flood.clone()).await).reason.contains("max-unwritten") {}
        // A busy node can fall behind before the socket is full.
        until(async || {
            api.deliveries(flood.clone()).await;
            site.node().metric(stalls).await == 1
        })
        .await;
    })
    .await;
}

async fn a_flood(way: Way) {
    let site = Site::with(&[
        ("max-message-rate", "100"),
        ("max-message-burst", "200"),
        ("max-spool-messages", "200"),
    ])
    .await;
    let began = Instant::now();
    let _flooder = site
        .withstands(way, async {
            let mut flooder = site.join(way, "a").await;
            for number in 0..1000 {
                flooder.send(flooder.order(number, "\"x\"")).await;
            }
            flooder.is_told(if way == Way::Channel { "NACK" } else { "max-spool-messages" }).await;
            site.node().metric_exceeds("node_slowed_reads", 0).await;
            flooder
        })
        .await;
    let taken = site.node().metric("node_client_messages").await;
    assert!(taken <= 200 + 100 * (began.elapsed().as_secs() + 1), "{taken}");

    let mut other = site.join(way, "b").await;
    other.send(other.order(0, "\"x\"")).await;
    site.node()
        .metric_reaches("node_client_messages_total{result=\"spooled\"}", 100 + 64 + 1)
        .await;
}
