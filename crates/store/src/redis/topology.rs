//! Reaching the primary, or primaries, of each kind of Redis deployment.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{RoutingInfo, SingleNodeRoutingInfo};
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue,
    RedisResult, Value, cmd, pipe,
};
use tokio::time::timeout;

use super::config::{RedisConfig, Topology, tcp_settings};

pub(super) type DialError = Box<dyn Error + Send + Sync>;

#[derive(Clone)]
pub(super) enum Wire {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Wire {
    /// Also returns the address that the sentinels gave, if there are any.
    pub(super) async fn dial(
        config: &RedisConfig,
    ) -> Result<(Self, Option<ConnectionAddr>), DialError> {
        match &config.topology {
            Topology::Single => Ok((Self::Server(connect(config.servers[0].clone()).await?), None)),
            Topology::Sentinel { primary, login } => {
                let address = ask_sentinels(config, primary).await?;
                let server = config.servers[0]
                    .clone()
                    .set_addr(address.clone())
                    .set_redis_settings(login.clone());
                Ok((Self::Server(connect(server).await?), Some(address)))
            }
            Topology::Cluster => {
                // Enough retries to follow redirections. Waiting out a fault is the caller's choice.
                let mut builder = ClusterClient::builder(config.servers.clone())
                    .retries(3)
                    .min_retry_wait(10)
                    .max_retry_wait(50);
                if let Some(certificates) = &config.certificates {
                    builder = builder.certs(certificates.clone());
                }
                let client =
                    builder.connection_timeout(MEMBER_TIME).tcp_settings(tcp_settings()).build()?;
                Ok((Self::Cluster(client.get_async_connection().await?), None))
            }
        }
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self.clone() {
            Self::Server(mut server) => command.query_async(&mut server).await,
            Self::Cluster(mut cluster) => command.query_async(&mut cluster).await,
        }
    }

    /// Each primary's answer.
    pub(super) async fn ask_all(&self, command: &Cmd) -> RedisResult<Vec<String>> {
        match self {
            Self::Server(_) => self.query(command).await.map(|report| vec![report]),
            Self::Cluster(cluster) => ask_primaries(cluster, command).await,
        }
    }

    /// Identifies the processes that hold the data now. `None` if one of them is not a primary.
    pub(super) async fn identify(&self) -> RedisResult<Option<String>> {
        let info = cmd("INFO").arg("server").arg("replication").clone();
        let reports = match self.ask_all(&info).await {
            // Then only an emptied Redis is noticed, and not one that has lost its last writes.
            Err(error) if error.code() == Some("NOPERM") => return Ok(Some(String::new())),
            reports => reports?,
        };
        let id = |report: &String| {
            let field = |name| report.lines().find_map(|line| line.strip_prefix(name));
            (field("role:") != Some("slave"))
                .then(|| field("run_id:").unwrap_or_default().to_owned())
        };
        Ok(reports.iter().map(id).collect::<Option<BTreeSet<_>>>().map(String::from_iter))
    }
}

/// The cluster is asked who they are. The client's own map is out of date for any slot that it has
/// not used since a failover, and processes that disagreed would begin one epoch after another.
async fn ask_primaries(cluster: &ClusterConnection, command: &Cmd) -> RedisResult<Vec<String>> {
    let ranges: Vec<Vec<Value>> =
        cmd("CLUSTER").arg("SLOTS").query_async(&mut cluster.clone()).await?;
    let primary = |range: &Vec<Value>| match range.get(2)?.as_sequence()? {
        [host, port, ..] => {
            Some((String::from_redis_value_ref(host).ok()?, u16::from_redis_value_ref(port).ok()?))
        }
        _ => None,
    };
    let ask = async |(host, port): (String, u16)| {
        // A cluster of one does not know its own address.
        let node = if host.is_empty() {
            SingleNodeRoutingInfo::Random
        } else {
            SingleNodeRoutingInfo::ByAddress { host, port }
        };
        Ok(String::from_redis_value(
            cluster
                .clone()
                .route_command(command.clone(), RoutingInfo::SingleNode(node))
                .await?
                .extract_error()?,
        )?)
    };
    try_join_all(ranges.iter().filter_map(primary).collect::<BTreeSet<_>>().into_iter().map(ask))
        .await
}

/// Believes the sentinel with the newest configuration: one that was cut off still names the old
/// primary.
pub(super) async fn ask_sentinels(
    config: &RedisConfig,
    primary: &str,
) -> Result<ConnectionAddr, DialError> {
    let ask = async |sentinel: &ConnectionInfo| -> Result<(u64, String, u16), DialError> {
        let mut questions = pipe();
        questions
            .cmd("SENTINEL")
            .arg("MASTER")
            .arg(primary)
            .cmd("SENTINEL")
            .arg("GET-MASTER-ADDR-BY-NAME")
            .arg(primary);
        let (facts, (host, port)): (BTreeMap<String, String>, (String, u16)) =
            questions.query_async(&mut connect(sentinel.clone()).await?).await?;
        Ok((facts.get("config-epoch").ok_or("no config-epoch")?.parse()?, host, port))
    };
    let answers = join_all(
        config.servers.iter().map(async |sentinel| timeout(MEMBER_TIME, ask(sentinel)).await?),
    )
    .await;
    let newest =
        answers.into_iter().max_by_key(|answer| answer.as_ref().ok().map(|(epoch, ..)| *epoch));
    let (_, host, port) = newest
        .ok_or("no sentinels")?
        .map_err(|error| format!("no sentinel names the primary: {error}"))?;
    Ok(match config.servers[0].addr().clone() {
        ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
            ConnectionAddr::TcpTls { host, port, insecure, tls_params }
        }
        _ => ConnectionAddr::Tcp(host, port),
    })
}

async fn connect(server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let settings =
        AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    Client::open(server)?.get_multiplexed_async_connection_with_config(&settings).await
}

/// How long one member of several may take, before the others' word is taken without it.
const MEMBER_TIME: Duration = Duration::from_millis(600);
