//! What strangers can do to a node, on every protocol.

mod abuse;
mod admission;
mod credentials;
mod files;
mod keys;
mod sockets;
mod text;
mod visitor;

use std::pin::pin;

use trunkline_client::api::{Message, Outcome};

use self::visitor::{Visitor, Way};
use crate::rig::*;

/// Makes a test of each `async fn(Way)` for each of the ways named.
macro_rules! on_each_way {
    ($($case:ident: $($way:ident)+;)+) => {
        $(#[allow(non_snake_case, reason = "each is named for its way")]
        mod $case {
            $(#[tokio::test]
            async fn $way() {
                super::$case(crate::exposure::Way::$way).await;
            })+
        })+
    };
}
use on_each_way;

/// A router, and a node that takes clients in every way.
struct Site {
    cluster: Cluster,
    certs: Certs,
    lime_port: u16,
    /// The client address that visitors claim in a PROXY header, if the node asks for one.
    claimed_ip: Option<&'static str>,
}

impl Site {
    async fn with(settings: &[(&str, &str)]) -> Self {
        Self::prepare(settings).await.start().await
    }

    async fn prepare(settings: &[(&str, &str)]) -> Self {
        let (certs, lime_port) = (Certs::new().await, free_port());
        let mut cluster = Cluster::of(1, 1)
            .with("TRUNKLINE_JWT_SECRET", JWT_SECRET)
            .with("TRUNKLINE_ALLOW_GUESTS", "true")
            .with("TRUNKLINE_CLIENT_CA", &certs.path("ca.pem"))
            .with("TRUNKLINE_LIME_LISTEN", &loopback(lime_port));
        cluster.nodes[0].serve_tls(&certs);
        for (name, value) in settings {
            cluster = cluster
                .with(&format!("TRUNKLINE_{}", name.to_uppercase().replace('-', "_")), value);
        }
        let claimed_ip = settings
            .iter()
            .any(|(name, _)| *name == "proxy-protocol-from")
            .then_some("203.0.113.1");
        Self { cluster, certs, lime_port, claimed_ip }
    }

    async fn start(self) -> Self {
        Self { cluster: self.cluster.start().await, ..self }
    }

    fn node(&self) -> &Node {
        &self.cluster.nodes[0]
    }

    fn api(&self) -> Api {
        self.cluster.routers[0].api()
    }

    /// Checks that a message from a backend reaches it.
    async fn reach(&self, visitor: &mut Visitor, text: &str) {
        let outcome = self.api().send_message(&visitor.address, json_text(text)).await;
        assert!([Outcome::Sent, Outcome::Stored].contains(&outcome), "{outcome:?}");
        assert!(visitor.hear().await.contains(text));
    }

    /// Checks that a well-behaved neighbour is served throughout, and that the node's memory stays capped.
    async fn withstands<T>(&self, way: Way, abuse: impl Future<Output = T>) -> T {
        let mut neighbour = self.join(way, "neighbour").await;
        let before = self.node().peak_memory_kib();
        let mut abuse = pin!(futures_util::future::maybe_done(soon(abuse)));
        let result = loop {
            let serve = async {
                tokio::time::sleep(std::time::Duration::from_millis(50)).await;
                self.reach(&mut neighbour, "meanwhile").await;
            };
            let mut serve = pin!(serve);
            tokio::select! {
                () = &mut serve => {}
                () = &mut abuse => {
                    serve.await;
                    break abuse.take_output().unwrap();
                }
            }
        };
        assert!(self.node().peak_memory_kib() - before < 64 * 1024);
        result
    }
}

/// A body that every protocol can carry.
fn json_text(text: &str) -> Message {
    message("text/plain", format!("\"{text}\""))
}
