//! Where Redis is, and how to log in.

use std::fmt;

use redis::io::tcp::TcpSettings;
use redis::{
    Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    RedisConnectionInfo, TlsCertificates,
};

/// Prints without its credentials.
#[derive(Clone)]
pub struct RedisConfig {
    pub(super) topology: Topology,
    /// The one server, the sentinels, or some of the cluster's nodes. Never empty.
    pub(super) servers: Vec<ConnectionInfo>,
    pub(super) certificates: Option<TlsCertificates>,
}

#[derive(Clone)]
pub(super) enum Topology {
    Single,
    Sentinel { primary: String, login: RedisConnectionInfo },
    Cluster,
}

/// What does not belong in a URL.
#[derive(Default)]
pub struct RedisOptions {
    /// Takes the place of one in the URL.
    pub password: Option<String>,
    pub sentinel_password: Option<String>,
    /// In PEM. Without it, the system's authorities are trusted.
    pub authority: Option<Vec<u8>>,
    /// A client certificate and its key, in PEM.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

impl RedisConfig {
    pub fn new(url: &str, options: RedisOptions) -> Result<Self, RedisConfigError> {
        let (scheme, rest) = url.split_once("://").ok_or(RedisConfigError::Url)?;
        let (mut servers, primary) = match scheme.split_once('+') {
            Some((scheme @ ("redis" | "rediss"), kind @ ("sentinel" | "cluster"))) => {
                parse_many(scheme, kind, rest)?
            }
            _ => (vec![url.into_connection_info().map_err(|_| RedisConfigError::Url)?], None),
        };
        let mut login = servers[0].redis_settings().clone();
        if let Some(password) = &options.password {
            login = login.set_password(password);
        }
        // The URL's user and database are the primary's, and mean nothing to a sentinel.
        let sentinel_login = options
            .sentinel_password
            .iter()
            .fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_password);
        let server_login = if primary.is_some() { &sentinel_login } else { &login };

        let client_tls = options
            .identity
            .map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        let certificates = Some(TlsCertificates { client_tls, root_cert: options.authority });
        let certificates =
            certificates.filter(|given| given.client_tls.is_some() || given.root_cert.is_some());
        for server in &mut servers {
            *server = server
                .clone()
                .set_redis_settings(server_login.clone())
                .set_tcp_settings(tcp_settings());
            if let Some(certificates) = &certificates {
                if !matches!(server.addr(), ConnectionAddr::TcpTls { .. }) {
                    return Err(RedisConfigError::NotTls);
                }
                let client = Client::build_with_tls(server.clone(), certificates.clone());
                *server = client
                    .map_err(|error| RedisConfigError::Certificate(error.to_string()))?
                    .get_connection_info()
                    .clone();
            }
        }
        let topology = match primary {
            Some(primary) => Topology::Sentinel { primary, login },
            None if scheme.ends_with("+cluster") => Topology::Cluster,
            None => Topology::Single,
        };
        Ok(Self { topology, servers, certificates })
    }
}

impl fmt::Display for RedisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &self
                .servers
                .iter()
                .map(|server| server.addr().to_string())
                .collect::<Vec<_>>()
                .join(","),
        )
    }
}

/// Never quotes the URL, which may hold a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RedisConfigError {
    #[error(
        "expected redis://[USER[:PASSWORD]@]HOST[:PORT][/DB], redis+sentinel://HOST,HOST/PRIMARY[/DB] \
         or redis+cluster://HOST,HOST, with rediss for TLS"
    )]
    Url,
    #[error("certificates are given, but the URL does not begin with rediss")]
    NotTls,
    #[error("a certificate or key is unusable: {0}")]
    Certificate(String),
}

pub(super) fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

/// Makes an ordinary URL of each host in a list. Also returns the name of a Sentinel's primary.
fn parse_many(
    scheme: &str,
    kind: &str,
    rest: &str,
) -> Result<(Vec<ConnectionInfo>, Option<String>), RedisConfigError> {
    let (login, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
    let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
    let (primary, database, default_port) = match (kind, path.split_once('/').unwrap_or((path, "")))
    {
        ("sentinel", (primary, database)) if !primary.is_empty() => {
            (Some(primary.to_owned()), database, ":26379")
        }
        ("cluster", ("" | "0", "")) => (None, "", ""),
        _ => return Err(RedisConfigError::Url),
    };
    let server = |host: &str| {
        let has_port = host.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
        format!("{scheme}://{login}{host}{}/{database}", if has_port { "" } else { default_port })
            .into_connection_info()
    };
    Ok((
        hosts
            .split(',')
            .map(server)
            .collect::<Result<_, _>>()
            .map_err(|_| RedisConfigError::Url)?,
        primary,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sentinel_urls_login_is_the_primarys() {
        let config = RedisConfig::new(
            "redis+sentinel://app:p%40ss@a,b:5000/main/2",
            RedisOptions::default(),
        )
        .unwrap();
        let Topology::Sentinel { primary, login } = &config.topology else {
            panic!("not Sentinel")
        };
        assert_eq!(
            (primary.as_str(), login.username(), login.password(), login.db()),
            ("main", Some("app"), Some("p@ss"), 2)
        );
        assert_eq!(
            (config.to_string().as_str(), config.servers[0].redis_settings().password()),
            ("a:26379,b:5000", None)
        );
    }

    #[test]
    fn a_bad_url_is_refused() {
        for url in [
            "",
            "a:6379",
            "http://a",
            "redis+sentinel://a",
            "redis+cluster://a/1",
            "redis+cluster://a,",
            "redis+other://a",
        ] {
            assert_eq!(
                RedisConfig::new(url, RedisOptions::default()).err(),
                Some(RedisConfigError::Url),
                "{url}"
            );
        }
    }
}
