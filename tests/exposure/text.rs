//! What clients call themselves, and what they are sent, stays text.

use serde_json::Value;
use trunkline_client::api::DisconnectRequest;

use super::*;

on_each_way! {
    no_name_stands_for_another: Pcp Lime Mats;
}

/// Each is, or could be taken for, syntax somewhere; or is alike to another but for its spelling.
const NAMES: [&str; 14] = [
    "a",
    "a*",
    "a%2A",
    "a}:routes",
    "a%7D:routes",
    "{a}",
    "a b",
    "a;1 n 1",
    "a\"}",
    "a\\",
    "k",
    "\u{212a}",
    "ß",
    "ẞ",
];

async fn no_name_stands_for_another(way: Way) {
    let site = Site::with(&[]).await;
    let mut visitors = Vec::new();
    for name in NAMES {
        visitors.push(site.join(way, name).await);
    }
    assert_eq!(site.api().present("*").await.len(), NAMES.len());
    for (number, visitor) in visitors.iter_mut().enumerate() {
        let (identity, text) =
            (visitor.address.rsplit_once('/').unwrap().0, format!("only for {number}."));
        let identity = &identity.parse::<trunkline_model::Address>().unwrap().to_string();
        assert_eq!(
            site.cluster
                .redis
                .query::<u32>(&[
                    "HLEN",
                    &format!("tl:{{{}}}:routes", identity.replace('{', "%7B").replace('}', "%7D"))
                ])
                .await,
            1,
            "{identity}"
        );
        site.api().send_message(identity, json_text(&text)).await;
        let heard = visitor.hear().await;
        assert!(heard.contains(&text) && serde_json::from_str::<Value>(&heard).is_ok(), "{heard}");
    }
    for name in ["a\nINFO forged", "a\0"] {
        assert!(site.try_join(way, name).await.is_err());
    }
    // A star is either refused, or a name like any other.
    if let Ok(mut star) = site.try_join(way, "*").await {
        site.api().send_message(&star.address, json_text("one")).await;
        assert!(star.hear().await.contains("one"));
        site.reach(&mut visitors[0], "two").await;
    }
    assert!(!site.node().log().contains("forged"));
}

#[tokio::test]
async fn no_id_or_reason_can_forge_a_frame() {
    let site = Site::with(&[]).await;
    let (mut client, device) = site.node().v2(None).await;
    site.api()
        .send_message(&device.address(), Message { id: "1:%".into(), ..message("", "x") })
        .await;
    assert_eq!(client.text().await, "INC:shop:1%3A%25:x");

    let reason = format!("\"}}\n{}", "é".repeat(600));
    for way in Way::ALL {
        let mut visitor = site.join(way, "a").await;
        let request = DisconnectRequest {
            target: visitor.address.clone(),
            reason: reason.clone(),
            revoke: false,
        };
        site.api().relay().disconnect(request).await.unwrap();
        match visitor.next().await {
            Ok(envelope) => {
                assert_eq!(serde_json::from_str::<Value>(&envelope).unwrap()["state"], "finished")
            }
            Err(close) => assert!(close.contains("CloseFrame"), "{close}"),
        }
    }
}
