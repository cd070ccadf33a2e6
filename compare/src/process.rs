//! Child processes that end with their owner, and folders on a real disk.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Pid, Signal, kill_process};

pub(crate) fn scratch_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("target")
}

/// Not under `/tmp`, where a sync may cost nothing.
pub(crate) fn scratch() -> Result<tempfile::TempDir> {
    Ok(tempfile::tempdir_in(scratch_root())?)
}

pub(crate) struct Process(Child);

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        child
            .map(Self)
            .with_context(|| format!("cannot run {:?}; is it installed?", command.get_program()))
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.0), signal)?)
    }

    pub(crate) fn kill(&self) -> Result<()> {
        self.signal(Signal::KILL)
    }

    /// Runs a load, and signals this process once it has run for `after`.
    pub(crate) fn interrupt<T>(
        &self,
        after: Duration,
        signal: Signal,
        load: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        std::thread::scope(|scope| {
            let signalled = scope.spawn(|| {
                std::thread::sleep(after);
                self.signal(signal)
            });
            let outcome = load()?;
            signalled.join().map_err(|_| anyhow!("the signal was not sent"))??;
            Ok(outcome)
        })
    }

    /// Lets `VmHWM` start again from the present size.
    pub(crate) fn forget_peak(&self) -> Result<()> {
        Ok(std::fs::write(format!("/proc/{}/clear_refs", self.0.id()), "5")?)
    }

    /// Waits for it to end well, and returns its peak memory as last seen.
    pub(crate) fn finish(mut self) -> Result<u64> {
        let mut peak = 0;
        loop {
            peak = self.memory_mib("VmHWM").unwrap_or(peak);
            match self.0.try_wait()? {
                Some(status) => {
                    return status.success().then_some(peak).context("a command has failed");
                }
                None => std::thread::sleep(Duration::from_millis(5)),
            }
        }
    }

    /// `VmRSS` or `VmHWM`.
    pub(crate) fn memory_mib(&self, field: &str) -> Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let line = status.lines().find(|line| line.starts_with(field));
        Ok(line
            .and_then(|line| line.split_whitespace().nth(1))
            .context("no such field")?
            .parse::<u64>()?
            >> 10)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }
}

pub(crate) fn until(what: &str, mut condition: impl FnMut() -> bool) -> Result<()> {
    let start = Instant::now();
    while !condition() {
        ensure!(start.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
