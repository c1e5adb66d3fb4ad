//! Copies a component without its custom sections: 5 KB of names that the linker always adds.

use std::error::Error;
use std::{env, fs};

const HEADER_BYTES: usize = 8;
const CUSTOM_SECTION: u8 = 0;

fn main() -> Result<(), Box<dyn Error>> {
    let paths: Vec<_> = env::args().skip(1).collect();
    let [from, to] = &paths[..] else { return Err("give the paths to read and to write".into()) };
    let stripped = strip(&fs::read(from)?).ok_or("the component is cut short")?;
    Ok(fs::write(to, stripped)?)
}

fn strip(component: &[u8]) -> Option<Vec<u8>> {
    let (header, mut rest) = component.split_at_checked(HEADER_BYTES)?;
    let mut kept = header.to_vec();
    // A section is its kind, its length in LEB128, and its contents.
    while let [kind, after_kind @ ..] = rest {
        let digits = &after_kind[..=after_kind.iter().position(|digit| digit & 0x80 == 0)?];
        let length = digits.iter().rfold(0, |sum, digit| sum << 7 | usize::from(digit & 0x7f));
        let (section, later) = rest.split_at_checked(1 + digits.len() + length)?;
        if *kind != CUSTOM_SECTION {
            kept.extend(section);
        }
        rest = later;
    }
    Some(kept)
}
