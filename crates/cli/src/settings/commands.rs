//! The subcommands.

use clap::Parser;
use clap_complete::Shell;

use super::flags::{DevSettings, DoctorSettings, NodeSettings, RouterSettings};
use super::remote::Remote;
use super::tools::{CertsSettings, HealthSettings, ListenSettings, SecretsSettings, TokenSettings};

/// A real-time relay between WebSocket clients and gRPC backends
#[derive(Parser)]
#[command(name = "trunkline", version, after_help = AFTER_HELP)]
pub enum Command {
    /// Run a router, a node and a demo in one process, to try things out
    #[command(after_help = AFTER_HELP)]
    Dev(DevSettings),
    /// Serve the gRPC API, route messages to nodes and spool what clients send
    #[command(after_help = AFTER_HELP)]
    Router(RouterSettings),
    /// Hold client connections
    #[command(after_help = AFTER_HELP)]
    Node(NodeSettings),
    #[command(flatten)]
    Remote(Remote),
    /// Be a device, and print what it is sent
    #[command(after_help = "Examples:
  trunkline listen
  trunkline listen wss://relay.example.com/channel --store device.json --topic news")]
    Listen(ListenSettings),
    /// Make a client's token, signed with TRUNKLINE_JWT_SECRET
    #[command(after_help = "Examples:
  trunkline token ana --for 1h")]
    Token(TokenSettings),
    /// Check this machine's settings, Redis, certificates, descriptor limit and links, and say what to fix
    #[command(after_help = "Examples:
  trunkline doctor --config trunkline.toml --secrets-dir secrets
  trunkline doctor --redis redis://127.0.0.1 --router 127.0.0.1:7000 --api 127.0.0.1:50051")]
    Doctor(DoctorSettings),
    /// Make whichever secrets a folder lacks, for --secrets-dir
    Secrets(SecretsSettings),
    /// Make a local authority and certificates from it, to try TLS out
    Certs(CertsSettings),
    /// Ask a server on this machine whether it is ready, and exit with 0 if it is
    Health(HealthSettings),
    /// Print a script that completes these commands in a shell
    #[command(after_help = "Examples:
  source <(trunkline completions bash)")]
    Completions { shell: Shell },
}

const AFTER_HELP: &str = "\
Every flag is also a variable (--max-body is TRUNKLINE_MAX_BODY) and a key in the config file.
Secrets come only from the environment, or from a file named in the same variable with _FILE added:
  TRUNKLINE_CLUSTER_SECRET   routers and nodes
  TRUNKLINE_API_KEY          routers; also _PREVIOUS, for a rotation
  TRUNKLINE_DEVICE_SECRET    nodes; also _NEXT and _PREVIOUS, for a rotation
    TRUNKLINE_JWT_SECRET       nodes, to accept HS256 tokens
TRUNKLINE_REDIS_PASSWORD   if Redis needs one; also TRUNKLINE_REDIS_SENTINEL_PASSWORD";
