//! The primitive types of Kafka's protocol.

use bytes::BufMut;

use crate::fault::{Fault, Result};

pub(super) fn malformed() -> Fault {
    Fault::passing("the broker sent a malformed message")
}

/// Takes fields in order, and fails instead of reading past the end.
pub(super) struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(malformed)
    }

    pub fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| malformed())
    }

    pub fn i16(&mut self) -> Result<i16> {
        self.fixed().map(i16::from_be_bytes)
    }

    pub fn i32(&mut self) -> Result<i32> {
        self.fixed().map(i32::from_be_bytes)
    }

    pub fn i64(&mut self) -> Result<i64> {
        self.fixed().map(i64::from_be_bytes)
    }

    fn unsigned_varint(&mut self) -> Result<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.fixed()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(malformed())
    }

    pub fn varint(&mut self) -> Result<i64> {
        self.unsigned_varint().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// A negative length is null, which is read as empty.
    fn sized(&mut self, length: i64) -> Result<&'a [u8]> {
        self.take(length.max(0).try_into().map_err(|_| malformed())?)
    }

    fn text(&mut self, length: i64) -> Result<&'a str> {
        str::from_utf8(self.sized(length)?).map_err(|_| malformed())
    }

    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        self.i32().and_then(|length| self.sized(length.into()))
    }

    pub fn varint_bytes(&mut self) -> Result<&'a [u8]> {
        self.varint().and_then(|length| self.sized(length))
    }

    pub fn string(&mut self) -> Result<&'a str> {
        self.i16().and_then(|length| self.text(length.into()))
    }

    pub fn array<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.i32()?).map(|_| item(self)).collect()
    }

    // Newer versions of a message have compact lengths, and tagged fields after each structure.

    fn compact_length(&mut self) -> Result<i64> {
        Ok(i64::try_from(self.unsigned_varint()?).map_err(|_| malformed())? - 1)
    }

    pub fn compact_string(&mut self) -> Result<&'a str> {
        self.compact_length().and_then(|length| self.text(length))
    }

    pub fn compact_array<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        (0..self.compact_length()?).map(|_| item(self)).collect()
    }

    pub fn skip_tagged_fields(&mut self) -> Result<()> {
        (0..self.unsigned_varint()?).try_for_each(|_| {
            self.unsigned_varint()?;
            let length = self.compact_length()? + 1;
            self.sized(length).map(drop)
        })
    }
}

/// What [`BufMut`] lacks.
pub(super) trait Encoder: BufMut {
    fn put_string(&mut self, text: &str) {
        self.put_i16(text.len() as i16);
        self.put_slice(text.as_bytes());
    }

    fn put_compact_length(&mut self, length: usize) {
        let mut rest = length + 1;
        while rest >= 0x80 {
            self.put_u8(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.put_u8(rest as u8);
    }
}

impl Encoder for Vec<u8> {}
