//! Settings. Each is a flag, a `TRUNKLINE_*` variable and a key in the config file, in that order
//! of precedence; secrets are variables alone.

mod flags;
mod limits;
mod secrets;
mod sources;
mod tls;
mod values;

pub use flags::{
    CertsSettings, Clients, Command, Common, DevSettings, HealthSettings, NodeSettings,
    RouterSettings, Routing, SecretsSettings,
};
pub use secrets::{SecretName, Secrets};
pub use sources::load;
