//! Lua scripts, and calls to them.

use std::sync::LazyLock;

use redis::{Cmd, ToRedisArgs, cmd};

/// Defines a [`Script`] from files in `scripts/`: the ones it builds on, then its own.
///
/// A Redis that is out of memory refuses those marked `grows`, which take in messages. It runs all
/// others, or clients could not log in, nor consumers fetch, to make room again.
macro_rules! script {
    (grows: $($file:literal),+) => { script!(@ "#!lua\n", $($file),+) };
    ($($file:literal),+) => { script!(@ "#!lua flags=allow-oom\n", $($file),+) };
    (@ $flags:literal, $($file:literal),+) => {{
        const SOURCE: &str = concat!($flags, $(include_str!(concat!("scripts/", $file, ".lua"))),+);
        $crate::redis::script::Script::new(SOURCE, || redis::Script::new(SOURCE).get_hash().to_owned())
    }};
}
pub(super) use script;

pub(super) struct Script {
    source: &'static str,
    hash: LazyLock<String>,
}

impl Script {
    pub(super) const fn new(source: &'static str, hash: fn() -> String) -> Self {
        Self { source, hash: LazyLock::new(hash) }
    }

    /// In a Cluster, all the keys must share a hash tag.
    pub(super) fn call<K: ToRedisArgs>(&'static self, keys: &[K]) -> Call {
        let mut command = cmd("EVALSHA");
        command.arg(&*self.hash).arg(keys.len()).arg(keys);
        Call { script: self, command }
    }
}

pub(super) struct Call {
    script: &'static Script,
    command: Cmd,
}

impl Call {
    pub(super) fn arg(mut self, value: impl ToRedisArgs) -> Self {
        self.command.arg(value);
        self
    }

    pub(super) fn by_hash(&self) -> &Cmd {
        &self.command
    }

    /// The same call for a server that lacks the script, which it then keeps.
    pub(super) fn by_source(&self) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg(self.script.source);
        for argument in self.command.args_iter().skip(2) {
            if let redis::Arg::Simple(bytes) = argument {
                command.arg(bytes);
            }
        }
        command
    }
}
