//! The cluster under test, its traffic, and the faults that can befall it.

use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::ledger::Audit;
use super::traffic::Traffic;
use crate::rig::*;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill(Part),
    Freeze(Part),
    BlackHoleLink,
    RollingRestart,
    /// These two lose writes, through no fault of Trunkline's.
    EmptyRedis,
    FailOver,
}

#[derive(Clone, Copy, Debug)]
pub enum Part {
    Node,
    Router,
    Consumer,
    Redis,
}

pub struct World {
    pub traffic: Traffic,
    senders: JoinSet<()>,
    devices: JoinSet<()>,
    consumers: Vec<Process>,
    pub cluster: Cluster,
    links: Vec<Proxy>,
    sentinels: Option<Sentinels>,
}

impl World {
    /// Without sentinels, the store is one Redis that syncs every write.
    pub async fn start(seed: u64, sentinels: Option<Sentinels>) -> Self {
        let mut cluster = Cluster::of(2, 2);
        cluster.redis.process.args(["--appendonly", "yes", "--appendfsync", "always"]);
        let links = cluster.proxy_links();
        let cluster =
            cluster.with("TRUNKLINE_CONFIRM_TIME", "1s").with("TRUNKLINE_DRAIN_DELAY", "200ms");
        let cluster = match &sentinels {
            Some(sentinels) => cluster.start_on(&sentinels.url()).await,
            None => cluster.start().await,
        };

        let consumer = |first: usize| {
            let mut consumer = example("ledger-consumer");
            consumer
                .args([first, 1 - first].map(|router| loopback(cluster.routers[router].grpc)))
                .env("TRUNKLINE_API_KEY", API_KEY)
                .start();
            consumer
        };
        let consumers = vec![consumer(0), consumer(1)];

        let traffic = Traffic { ledger: Default::default(), quiet: Default::default(), seed };
        let (mut devices, mut senders, mut targets) = (JoinSet::new(), JoinSet::new(), Vec::new());
        for index in 0..30 {
            let device = cluster.nodes[0].absent_device().await;
            targets.push(device.address());
            devices.spawn(traffic.clone().device(
                index,
                device,
                cluster.nodes.iter().map(|node| node.port).collect(),
            ));
        }
        for sender in 0..6 {
            senders.spawn(traffic.clone().sender(
                sender,
                targets.clone(),
                cluster.routers.iter().map(Router::api).collect(),
            ));
        }
        Self { traffic, senders, devices, consumers, cluster, links, sentinels }
    }

    /// Strikes the first or second of its kind, for a time, and then puts things right.
    pub async fn suffer(&mut self, fault: Fault, victim: usize, time: Duration) {
        match fault {
            Fault::Kill(part) => {
                self.process(part, victim).kill();
                sleep(time).await;
                self.process(part, victim).start();
            }
            Fault::Freeze(part) => {
                self.process(part, victim).freeze();
                sleep(time).await;
                self.process(part, victim).thaw();
            }
            Fault::BlackHoleLink => {
                self.links[victim].black_hole();
                sleep(time).await;
                self.links[victim].heal();
            }
            Fault::RollingRestart => {
                for (part, index) in
                    [(Part::Node, 0), (Part::Router, 0), (Part::Node, 1), (Part::Router, 1)]
                {
                    self.cluster.linked().await;
                    assert!(self.process(part, index).terminate().exit().await.success());
                    self.process(part, index).start();
                }
            }
            Fault::EmptyRedis | Fault::FailOver => self.lose_writes(fault, time).await,
        }
    }

    /// Stops the traffic, and audits once all that is owed has arrived or `patience` has run out.
    pub async fn finish(mut self, patience: Duration) -> Audit {
        self.traffic.quiet.cancel();
        std::mem::take(&mut self.senders).join_all().await;
        let audit = self.settle(Instant::now() + HOUR, patience).await;
        assert!(self.devices.try_join_next().is_none(), "a device has failed");
        audit
    }

    /// Only what is promised around the fault is excused: all before that must have arrived first.
    async fn lose_writes(&mut self, fault: Fault, time: Duration) {
        let from = Instant::now();
        let audit = self.settle(from, PATIENCE).await;
        assert!(audit.findings.is_empty(), "{audit}");
        let sentinels = self.sentinels.as_mut().unwrap();
        if let Fault::FailOver = fault {
            let old = sentinels.fail_over().await;
            until(async || sentinels.servers[old].says(&["INFO"], "master_link_status:up").await)
                .await;
        } else {
            for server in &mut sentinels.servers {
                let _ = std::fs::remove_file(server.process.kill().home().join("dump.rdb"));
            }
            sleep(time).await;
            let primary = sentinels.primary().await;
            sentinels.servers[primary].start().await;
            sentinels.servers[1 - primary].start().await;
            sentinels.servers[1 - primary]
                .query::<()>(&[
                    "REPLICAOF",
                    "127.0.0.1",
                    &sentinels.servers[primary].port.to_string(),
                ])
                .await;
        }
        self.traffic.ledger.lock().excused.push(from..Instant::now());
    }

    async fn settle(&self, horizon: Instant, patience: Duration) -> Audit {
        self.traffic.settle(&[&self.consumers[0], &self.consumers[1]], horizon, patience).await
    }

    fn process(&mut self, part: Part, index: usize) -> &mut Process {
        match part {
            Part::Node => &mut self.cluster.nodes[index],
            Part::Router => &mut self.cluster.routers[index],
            Part::Consumer => &mut self.consumers[index],
            Part::Redis => &mut self.cluster.redis.process,
        }
    }
}
