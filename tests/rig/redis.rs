//! Real Redis servers, alone, under Sentinel or in a Cluster.

use redis::{FromRedisValue, RedisResult};

use super::{Process, free_port, loopback, until};

pub struct Redis {
    pub process: Process,
    pub port: u16,
}

impl Redis {
    /// It keeps nothing over a restart unless `args` say so.
    pub fn new(args: &[&str]) -> Self {
        let (mut process, port) = (Process::new("redis-server"), free_port());
        process.args(["--port", &port.to_string(), "--bind", "127.0.0.1", "--save", ""]).args(args);
        Self { process, port }
    }

    pub async fn start(&mut self) {
        self.process.start();
        until(async || {
            self.try_query::<String>(&["PING"])
                .await
                .map_or_else(|error| error.code() == Some("NOAUTH"), |_| true)
        })
        .await;
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Whether the reply to a command has these words.
    pub async fn says(&self, command: &[&str], words: &str) -> bool {
        self.try_query::<String>(command).await.is_ok_and(|reply| reply.contains(words))
    }

    pub async fn query<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_query(words).await.unwrap()
    }

    pub async fn try_query<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        let settings = redis::AsyncConnectionConfig::new()
            .set_response_timeout(Some(super::PATIENCE))
            .set_connection_timeout(None);
        let mut connection = redis::Client::open(self.url())?
            .get_multiplexed_async_connection_with_config(&settings)
            .await?;
        redis::cmd(words[0]).arg(&words[1..]).query_async(&mut connection).await
    }
}

/// A primary, a replica and one sentinel, which alone decides on a failover.
pub struct Sentinels {
    pub servers: [Redis; 2],
    sentinel: Redis,
}

impl Sentinels {
    pub async fn start() -> Self {
        let mut servers = [(); 2].map(|()| Redis::new(&["--repl-diskless-sync-delay", "0"]));
        for server in &mut servers {
            server.start().await;
        }
        servers[1].query::<()>(&["REPLICAOF", "127.0.0.1", &servers[0].port.to_string()]).await;
        until(async || servers[1].says(&["INFO"], "master_link_status:up").await).await;

        let (mut process, port) = (Process::new("redis-server"), free_port());
        let settings = format!(
            "port {port}\nbind 127.0.0.1\nsentinel monitor main 127.0.0.1 {} 1\n\
             sentinel down-after-milliseconds main 3000\nsentinel failover-timeout main 5000\n",
            servers[0].port
        );
        process.write("sentinel.conf", settings).args(["sentinel.conf", "--sentinel"]);
        let mut sentinel = Redis { process, port };
        sentinel.start().await;
        Self { servers, sentinel }
    }

    /// Its first sentinel is one that is down.
    pub fn url(&self) -> String {
        format!("redis+sentinel://{},{}/main", loopback(free_port()), loopback(self.sentinel.port))
    }

    pub async fn primary(&self) -> usize {
        let (_, port): (String, u16) =
            self.sentinel.query(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"]).await;
        self.servers.iter().position(|server| server.port == port).unwrap()
    }

    /// Promotes the replica. Returns the deposed primary, which goes on as if nothing had happened
    /// until the sentinel gets round to it.
    pub async fn fail_over(&self) -> usize {
        let old = self.primary().await;
        until(async || self.servers[1 - old].says(&["INFO"], "master_link_status:up").await).await;
        until(async || {
            // It is refused while one is under way, or the replica is not yet trusted.
            let _ = self.sentinel.try_query::<()>(&["SENTINEL", "FAILOVER", "main"]).await;
            self.primary().await != old
        })
        .await;
        old
    }
}

/// The primaries of a Redis Cluster and then, if asked for, a replica of the first.
pub async fn redis_cluster(primaries: usize, with_replica: bool) -> Vec<Redis> {
    let mut members: Vec<Redis> = Vec::new();
    for index in 0..primaries + usize::from(with_replica) {
        let bus = free_port().to_string();
        let settings = [
            "--cluster-enabled",
            "yes",
            "--cluster-port",
            &bus,
            "--cluster-node-timeout",
            "3000",
            "--repl-diskless-sync-delay",
            "0",
        ];
        let mut member = Redis::new(&settings);
        member.start().await;
        member.query::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]).await;
        if index < primaries {
            let [first, last] = [16_384 * index / primaries, 16_384 * (index + 1) / primaries - 1]
                .map(|slot| slot.to_string());
            member.query::<()>(&["CLUSTER", "ADDSLOTSRANGE", &first, &last]).await;
        }
        for other in &members {
            other
                .query::<()>(&["CLUSTER", "MEET", "127.0.0.1", &member.port.to_string(), &bus])
                .await;
        }
        members.push(member);
    }
    for member in &members {
        until(async || member.says(&["CLUSTER", "INFO"], "cluster_state:ok").await).await;
    }
    if let Some(replica) = members.get(primaries) {
        replica
            .query::<()>(&[
                "CLUSTER",
                "REPLICATE",
                &members[0].query::<String>(&["CLUSTER", "MYID"]).await,
            ])
            .await;
        until(async || replica.says(&["INFO"], "master_link_status:up").await).await;
    }
    members
}
