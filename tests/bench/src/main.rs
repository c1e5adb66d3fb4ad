//! The Rust crate beside quick_cache and moka. Arguments name the parts to run; the default is all.

mod fills;
mod growth;
mod hit_ratio;
mod memory;
mod plot;
mod speed;
mod traces;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
type Part = fn() -> Outcome;

const PARTS: [(&str, Part); 6] = [
    ("hits", speed::hits),
    ("evictions", speed::evictions),
    ("hit-ratio", hit_ratio::run),
    ("memory", memory::run),
    ("fills", fills::run),
    ("growth", growth::run),
];

fn main() -> Outcome {
    let names = PARTS.map(|(name, _)| name);
    let asked: Vec<String> = std::env::args().skip(1).collect();
    if let Some(unknown) = asked.iter().find(|name| !names.contains(&name.as_str())) {
        return Err(format!("there is no part {unknown}; choose from {}", names.join(", ")).into());
    }
    let is_asked = |name| asked.is_empty() || asked.iter().any(|each| each == name);
    PARTS.into_iter().filter(|(name, _)| is_asked(*name)).try_for_each(|(_, run)| run())
}

fn key(id: usize) -> String {
    format!("item:{id}")
}
