//! Redis, routers and nodes, wired together.

use super::{Node, Proxy, Redis, Router};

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
        self.start_servers().await
    }

    /// Starts with another Redis, or another way to this one.
    pub async fn start_on(self, redis: &str) -> Self {
        self.with("TRUNKLINE_REDIS", redis).start_servers().await
    }

    /// Puts a proxy in front of each router's link port.
    pub fn proxy_links(&mut self) -> Vec<Proxy> {
        let proxies: Vec<_> = self.routers.iter().map(|router| Proxy::to(router.link)).collect();
        for node in &mut self.nodes {
            *node = Node::new(&self.redis.url(), proxies.iter().map(|proxy| proxy.port));
        }
        proxies
    }

    async fn start_servers(mut self) -> Self {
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
