//! The requests that a reader needs, each in one version that Kafka 2.8 to 4 all speak.

use std::time::Duration;

use bytes::BufMut;

use super::address::Broker;
use super::codec::{Decoder, Encoder, malformed};
use crate::fault::{Fault, Result};

#[derive(Clone, Copy)]
pub(super) struct Api {
    pub key: i16,
    pub version: i16,
}

/// From version 10 a broker will send zstd.
pub(super) const FETCH: Api = Api { key: 1, version: 10 };
pub(super) const LIST_OFFSETS: Api = Api { key: 2, version: 5 };
/// The first version with topic ids, which tell a topic from an earlier one of the same name.
pub(super) const METADATA: Api = Api { key: 3, version: 10 };
pub(super) const SASL_HANDSHAKE: Api = Api { key: 17, version: 1 };
pub(super) const API_VERSIONS: Api = Api { key: 18, version: 0 };
pub(super) const OFFSET_FOR_LEADER_EPOCH: Api = Api { key: 23, version: 3 };
pub(super) const SASL_AUTHENTICATE: Api = Api { key: 36, version: 1 };

pub(super) const OFFSET_OUT_OF_RANGE: i16 = 1;
pub(super) const UNKNOWN_TOPIC: i16 = 3;
pub(super) const NOT_AUTHORIZED: i16 = 29;

const CONSUMER: i32 = -1;
/// An aborted event only costs a miss, while waiting for an open transaction would hold up the rest.
const READ_UNCOMMITTED: u8 = 0;
const LATEST: i64 = -1;
const FETCH_BYTES: i32 = 4 << 20;
const PARTITION_FETCH_BYTES: i32 = 1 << 20;

/// A topic and the number of one of its partitions.
pub(super) type PartitionId = (String, i32);

/// One partition in a request.
pub(super) struct Ask<'a> {
    pub id: &'a PartitionId,
    /// The broker refuses unless this is the current one.
    pub leader_epoch: i32,
}

/// One partition in a response.
pub(super) struct Answer<T> {
    pub id: PartitionId,
    pub outcome: Result<T, i16>,
}

pub(super) struct Topic {
    pub name: String,
    pub id: [u8; 16],
    pub error: i16,
    pub partitions: Vec<Partition>,
}

pub(super) struct Partition {
    pub index: i32,
    pub leader: Option<Broker>,
    pub leader_epoch: i32,
}

pub(super) fn refusal(topic: &str, code: i16) -> Fault {
    let reason = match code {
        NOT_AUTHORIZED => {
            return Fault::lasting(format!("this user may not read the topic {topic}"))
                .advise("Grant it Read and Describe");
        }
        UNKNOWN_TOPIC | 5 | 6 | 9 | 74 | 75 | 78 => "its leader is changing",
        56 => "the broker cannot read its disk",
        _ => "the broker refused",
    };
    Fault::passing(format!("cannot read the topic {topic}: {reason} (Kafka error {code})"))
}

/// Fails unless the answer to [`API_VERSIONS`] has all that is needed.
pub(super) fn check_versions(response: &[u8]) -> Result<()> {
    let mut input = Decoder(response);
    input.i16()?;
    let offered = input.array(|input| Ok((input.i16()?, input.i16()?..=input.i16()?)))?;
    for Api { key, version } in [METADATA, FETCH, LIST_OFFSETS, OFFSET_FOR_LEADER_EPOCH] {
        if !offered.iter().any(|(other, versions)| *other == key && versions.contains(&version)) {
            return Err(Fault::lasting(format!(
                "the broker lacks version {version} of request {key}; Kafka 2.8 or later is needed"
            )));
        }
    }
    Ok(())
}

/// Asks about `topics`, or with `None` about all.
pub(super) fn metadata(topics: Option<&[&str]>) -> Vec<u8> {
    // This version's header ends in tagged fields.
    let mut out = vec![0];
    match topics {
        None => out.put_u8(0),
        Some(topics) => out.put_compact_length(topics.len()),
    }
    for topic in topics.unwrap_or_default() {
        out.put_slice(&[0; 16]);
        out.put_compact_length(topic.len());
        out.put_slice(topic.as_bytes());
        out.put_u8(0);
    }
    // Create no topics, list no permissions of the cluster or of topics, and no tagged fields.
    out.put_slice(&[0; 4]);
    out
}

pub(super) fn read_metadata(response: &[u8]) -> Result<Vec<Topic>> {
    let mut input = Decoder(response);
    input.skip_tagged_fields()?;
    let _throttle_ms = input.i32()?;
    let brokers = input.compact_array(|input| {
        let (id, host, port) = (input.i32()?, input.compact_string()?.into(), input.i32()?);
        let _rack = input.compact_string()?;
        input.skip_tagged_fields()?;
        Ok((id, Broker { host, port: port.try_into().map_err(|_| malformed())? }))
    })?;
    let (_cluster, _controller) = (input.compact_string()?, input.i32()?);
    input.compact_array(|input| {
        let (error, name, id) = (input.i16()?, input.compact_string()?.into(), input.fixed()?);
        let _is_internal = input.take(1)?;
        let partitions = input.compact_array(|input| {
            let (_error, index) = (input.i16()?, input.i32()?);
            let (leader, leader_epoch) = (input.i32()?, input.i32()?);
            for _replicas in ["all", "in sync", "offline"] {
                input.compact_array(Decoder::i32)?;
            }
            input.skip_tagged_fields()?;
            let leader = brokers.iter().find(|(id, _)| *id == leader).map(|(_, it)| it.clone());
            Ok(Partition { index, leader, leader_epoch })
        })?;
        let _permissions = input.i32()?;
        input.skip_tagged_fields()?;
        Ok(Topic { name, id, error, partitions })
    })
}

pub(super) fn end_offsets(asks: &[Ask]) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_i32(CONSUMER);
    out.put_u8(READ_UNCOMMITTED);
    put_partitions(&mut out, asks, |out, _| out.put_i64(LATEST));
    out
}

pub(super) fn read_end_offsets(response: &[u8]) -> Result<Vec<Answer<i64>>> {
    let mut input = Decoder(response);
    let _throttle_ms = input.i32()?;
    read_partitions(&mut input, |input| {
        let (index, error, _timestamp) = (input.i32()?, input.i16()?, input.i64()?);
        let (offset, _epoch) = (input.i64()?, input.i32()?);
        Ok((index, error, offset))
    })
}

/// Asks where each partition's log stood when the leader of an earlier `epoch` left it.
pub(super) fn epoch_ends(asks: &[Ask], epoch: impl Fn(&PartitionId) -> i32) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_i32(CONSUMER);
    put_partitions(&mut out, asks, |out, id| out.put_i32(epoch(id)));
    out
}

/// The latest epoch that the log has up to the one asked for, and the offset at which it ends.
pub(super) fn read_epoch_ends(response: &[u8]) -> Result<Vec<Answer<(i32, i64)>>> {
    let mut input = Decoder(response);
    let _throttle_ms = input.i32()?;
    read_partitions(&mut input, |input| {
        let (error, index) = (input.i16()?, input.i32()?);
        Ok((index, error, (input.i32()?, input.i64()?)))
    })
}

pub(super) fn fetch(asks: &[Ask], wait: Duration, offset: impl Fn(&PartitionId) -> i64) -> Vec<u8> {
    let mut out = Vec::new();
    let min_bytes = 1;
    for field in [CONSUMER, wait.as_millis() as i32, min_bytes, FETCH_BYTES] {
        out.put_i32(field);
    }
    out.put_u8(READ_UNCOMMITTED);
    // No fetch session.
    out.put_i32(0);
    out.put_i32(-1);
    put_partitions(&mut out, asks, |out, id| {
        let log_start = -1;
        out.put_i64(offset(id));
        out.put_i64(log_start);
        out.put_i32(PARTITION_FETCH_BYTES);
    });
    let forgotten_topics = 0;
    out.put_i32(forgotten_topics);
    out
}

pub(super) fn read_fetch(response: &[u8]) -> Result<Vec<Answer<&[u8]>>> {
    let mut input = Decoder(response);
    let (_throttle_ms, error, _session) = (input.i32()?, input.i16()?, input.i32()?);
    if error != 0 {
        return Err(Fault::passing(format!("the broker refused a fetch (Kafka error {error})")));
    }
    read_partitions(&mut input, |input| {
        let (index, error) = (input.i32()?, input.i16()?);
        let _watermarks = input.take(24)?;
        let _aborted = input.array(|input| input.take(16))?;
        Ok((index, error, input.bytes()?))
    })
}

fn put_partitions(out: &mut Vec<u8>, asks: &[Ask], rest: impl Fn(&mut Vec<u8>, &PartitionId)) {
    let topics = asks.chunk_by(|one, next| one.id.0 == next.id.0);
    out.put_i32(topics.clone().count() as i32);
    for partitions in topics {
        out.put_string(&partitions[0].id.0);
        out.put_i32(partitions.len() as i32);
        for ask in partitions {
            out.put_i32(ask.id.1);
            out.put_i32(ask.leader_epoch);
            rest(out, ask.id);
        }
    }
}

/// `partition` reads one's number, error code and value.
fn read_partitions<'a, T>(
    input: &mut Decoder<'a>,
    partition: impl Fn(&mut Decoder<'a>) -> Result<(i32, i16, T)>,
) -> Result<Vec<Answer<T>>> {
    let topics = input.array(|input| {
        let topic = input.string()?;
        input.array(|input| {
            let (index, error, value) = partition(input)?;
            let outcome = if error == 0 { Ok(value) } else { Err(error) };
            Ok(Answer { id: (topic.into(), index), outcome })
        })
    })?;
    Ok(topics.into_iter().flatten().collect())
}
