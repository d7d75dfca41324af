//! Cthun, PCP 1 and PCP 2, over TLS 1.2 and two nodes.

mod agent;
mod association;
mod backends;
mod delivery;
mod inventory;
mod pressure;

use serde_json::Value;

use self::agent::{Agent, Dialect};
use crate::rig::*;

struct Broker {
    cluster: Cluster,
    certs: Certs,
}

impl Broker {
    /// Anyone may address anyone.
    async fn open() -> Self {
        Self::start(Cluster::of(1, 2).with("TRUNKLINE_ALLOW", "pcp://*->pcp://*")).await
    }

    async fn start(mut cluster: Cluster) -> Self {
        let certs = Certs::new().await;
        certs.revoke(&[]);
        for node in &mut cluster.nodes {
            let (authority, list) = (certs.path("ca.pem"), certs.path("crl.pem"));
            node.serve_tls(&certs).args(["--client-ca", &authority, "--client-crl", &list]);
        }
        Self { cluster: cluster.start().await, certs }
    }

    fn api(&self) -> Api {
        self.cluster.routers[0].api()
    }

    /// An open socket with a certificate for the name in `own`, which is `name/type`.
    async fn dial(&self, node: usize, dialect: Dialect, own: &str) -> Agent {
        let tls = self.certs.client(own.split('/').next().unwrap());
        Agent::dial(self.cluster.nodes[node].tls_port, &tls, dialect, own).await.unwrap()
    }

    async fn join(&self, node: usize, dialect: Dialect, own: &str) -> Agent {
        let mut agent = self.dial(node, dialect, own).await;
        agent.associate().await;
        agent
    }
}

/// One of Puppet's message types.
fn puppet(name: &str) -> String {
    format!("http://puppetlabs.com/{name}")
}

/// An ISO 8601 time, this many milliseconds from now.
fn in_millis(millis: i64) -> Value {
    let (now, offset) =
        (std::time::SystemTime::now(), std::time::Duration::from_millis(millis.unsigned_abs()));
    humantime::format_rfc3339_micros(if millis < 0 { now - offset } else { now + offset })
        .to_string()
        .into()
}
