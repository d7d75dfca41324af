//! Redis, routers and nodes, wired together.

use super::{Node, Redis, Router};

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub routers: Vec<Router>,
    pub redis: Redis,
}

impl Cluster {
    /// Nothing runs until [`Self::start`]. Every router names the service `shop`.
    pub fn of(routers: usize, nodes: usize) -> Self {
        let redis = Redis::new(&[]);
        let mut routers: Vec<_> = (0..routers).map(|_| Router::new(&redis.url())).collect();
        for router in &mut routers {
            router.env("TRUNKLINE_SERVICE", "shop");
        }
        let nodes = (0..nodes)
            .map(|_| Node::new(&redis.url(), routers.iter().map(|router| router.link)))
            .collect();
        Self { nodes, routers, redis }
    }

    /// Gives every router and node a variable.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        for router in &mut self.routers {
            router.env(name, value);
        }
        for node in &mut self.nodes {
            node.env(name, value);
        }
        self
    }

    pub async fn start(mut self) -> Self {
        self.redis.start().await;
        for router in &mut self.routers {
            router.start();
        }
        for node in &mut self.nodes {
            node.start();
        }
        self.linked().await;
        self
    }

    /// Waits until all are ready, and every node is linked to every router.
    pub async fn linked(&self) {
        for router in &self.routers {
            router.ready().await;
            router.metric_reaches("router_links", self.nodes.len() as u64).await;
        }
        for node in &self.nodes {
            node.metric_reaches("node_links", self.routers.len() as u64).await;
            node.ready().await;
        }
    }
}
