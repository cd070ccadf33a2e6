//! What the machine's syncs and hops cost, and two embedded stores on small synced batches.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use anyhow::{Result, anyhow};

use crate::process::scratch;
use crate::report::{header, median};

const TURNS: u64 = 3000;

fn median_ms(mut work: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    let times = (0..TURNS).map(|turn| {
        let start = Instant::now();
        work(turn).map(|()| start.elapsed().as_secs_f64() * 1000.0)
    });
    Ok(median(times.collect::<Result<_>>()?))
}

/// A small write into a file of fixed length, and its sync.
pub(crate) fn sync_ms() -> Result<f64> {
    let dir = scratch()?;
    let mut file = std::fs::File::create(dir.path().join("journal"))?;
    file.set_len(64 << 20)?;
    median_ms(|_| Ok(file.write_all(&[1; 256]).and_then(|()| file.sync_data())?))
}

/// How long four writers take for four syncs each, which is what one decision asks of the one disk.
pub(crate) fn sixteen_syncs_ms() -> Result<f64> {
    std::thread::scope(|scope| {
        let start = Instant::now();
        for writer in [(); 4].map(|()| scope.spawn(sync_ms)) {
            writer.join().map_err(|_| anyhow!("a writer panicked"))??;
        }
        Ok(4.0 * start.elapsed().as_secs_f64() * 1000.0 / TURNS as f64)
    })
}

/// Half a round trip of one byte over loopback.
pub(crate) fn hop_ms() -> Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (mut near, (far, _)) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
    std::thread::spawn(move || std::io::copy(&mut &far, &mut &far));
    Ok(median_ms(|_| Ok(near.write_all(&[1]).and_then(|()| near.read_exact(&mut [0]))?))? / 2.0)
}

pub(crate) fn stores() -> Result<()> {
    let (dir, value) = (scratch()?, [7; 100]);
    let keys = |turn: u64| (0..4).map(move |table: u64| (table << 56 | turn).to_be_bytes());

    let fjall = fjall::Database::builder(dir.path().join("fjall")).open()?;
    let space = fjall.keyspace("state", Default::default)?;
    let fjall_ms = median_ms(|turn| {
        let mut batch = fjall.batch().durability(Some(fjall::PersistMode::SyncData));
        keys(turn).for_each(|key| batch.insert(&space, key, value));
        Ok(batch.commit()?)
    })?;

    let redb = redb::Database::create(dir.path().join("redb"))?;
    let redb_ms = median_ms(|turn| {
        let transaction = redb.begin_write()?;
        let mut table =
            transaction.open_table(redb::TableDefinition::<&[u8], &[u8]>::new("state"))?;
        keys(turn).try_for_each(|key| table.insert(&key[..], &value[..]).map(drop))?;
        drop(table);
        Ok(transaction.commit()?)
    })?;

    header(&["Work", "A bare sync", "fjall", "redb"]);
    println!(
        "| A synced batch of four small keys | {:.3} ms | {fjall_ms:.3} ms | {redb_ms:.3} ms |",
        sync_ms()?
    );
    Ok(())
}
