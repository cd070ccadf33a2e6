//! Generates the bindings with protox, so that the build needs no `protoc`.

use std::path::PathBuf;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=asymbft");
    let compile = |names: &[&str]| {
        protox::compile(names.iter().map(|name| format!("asymbft/v1/{name}.proto")), ["."])
    };
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    let for_clients = compile(&["backup", "change", "consensus", "log", "pending", "proof"])?;
    std::fs::write(out.join("client.binpb"), for_clients.encode_to_vec())?;
    tonic_prost_build::configure()
        .bytes(".asymbft.v1.Frame.records")
        .bytes(".asymbft.v1.SaveBackupResponse.data")
        .bytes(".asymbft.v1.Deal.hands")
        .bytes(".asymbft.v1.Entry.payload")
        .skip_debug([".asymbft.v1.GetKeyResponse", ".asymbft.v1.Deal"])
        .compile_fds(compile(&[
            "backup",
            "change",
            "consensus",
            "log",
            "pending",
            "proof",
            "peer",
            "signing",
            "dealer",
        ])?)?;
    Ok(())
}
