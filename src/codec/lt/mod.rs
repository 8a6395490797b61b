//! Luby transform codes, with the variants of Uyeda, Xia and Chien.
//!
//! The data is cut into k source blocks, and each coded block is the XOR of a few. Any large enough
//! set of coded blocks decodes, in any order, so a reader can use whichever arrive first. "Large
//! enough" is somewhat over k and depends on luck: LT is not MDS, and so is no layout for a volume.
//!
//! ```
//! use twillfs::codec::lt::{Decoder, Graph, Parameters, Scheduling};
//!
//! let data: Vec<u8> = (0..=255).cycle().take(100 * 512).collect();
//! let graph = Graph::generate(&Parameters::new(100, 400))?;
//! let stored = graph.to_bytes();
//!
//! let graph = Graph::from_bytes(&stored)?;
//! let mut recovered = vec![0; data.len()];
//! let mut decoder = Decoder::new(&graph, &mut recovered, Scheduling::Deferred)?;
//! for index in (0..graph.block_count()).rev() {
//!     let mut block = vec![0; 512];
//!     graph.encode(index, &data, &mut block)?;
//!     if decoder.push(index, block)? {
//!         break;
//!     }
//! }
//! assert_eq!(recovered, data);
//! # Ok::<(), twillfs::codec::Error>(())
//! ```

mod decoder;
mod generate;
mod graph;
mod peeler;
mod soliton;
mod xor;

pub use decoder::{Decoder, Scheduling};
pub use generate::{Coverage, Parameters};
pub use graph::Graph;
