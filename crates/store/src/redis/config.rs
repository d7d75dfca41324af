//! Where Redis is, and how to log in.

use std::fmt;

use redis::io::tcp::TcpSettings;
use redis::{ConnectionInfo, IntoConnectionInfo};

/// Prints without its credentials.
#[derive(Clone)]
pub struct RedisConfig {
    pub(super) server: ConnectionInfo,
}

impl RedisConfig {
    /// A `password` takes the place of one in the URL.
    pub fn new(url: &str, password: Option<&str>) -> Result<Self, RedisConfigError> {
        let mut server = url.into_connection_info().map_err(|_| RedisConfigError::Url)?;
        if let Some(password) = password {
            let login = server.redis_settings().clone().set_password(password);
            server = server.set_redis_settings(login);
        }
        Ok(Self { server: server.set_tcp_settings(TcpSettings::default().set_nodelay(true)) })
    }
}

impl fmt::Display for RedisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.server.addr().fmt(f)
    }
}

/// Never quotes the URL, which may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum RedisConfigError {
    #[error("expected redis://[USER[:PASSWORD]@]HOST[:PORT][/DB]")]
    Url,
}
