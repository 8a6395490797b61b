//! ISA-L as a peer, loaded at run time. The `unsafe` here is that of calling C.

use std::ffi::c_int;
use std::path::Path;

use libloading::Library;
use smallvec::SmallVec;

use super::race::{Entrant, Stripe, ensure_right};
use crate::codec::Isa;
use crate::lab::Error;

type GenerateMatrix = unsafe extern "C" fn(*mut u8, c_int, c_int);
type InvertMatrix = unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int;
type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type Encode =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);
type Raid6 = unsafe extern "C" fn(c_int, c_int, *const *mut u8) -> c_int;

const TABLE_BYTES_PER_COEFFICIENT: usize = 32;
/// So many pointers take no allocation.
const USUAL_STRIPS: usize = 40;

/// `pq_gen` faults on strips that are not aligned to this.
const RAID6_ALIGNMENT: usize = 64;

/// Looks up a C function.
///
/// # Safety
///
/// `F` is its true type, and it is not called after `library` has gone.
pub unsafe fn function<F: Copy>(library: &Library, name: &str) -> Result<F, Error> {
    // SAFETY: the caller's promise.
    unsafe { library.get::<F>(name.as_bytes()) }
        .map(|symbol| *symbol)
        .map_err(|error| Error::Failed(error.to_string()))
}

pub fn load(path: &Path) -> Result<Library, Error> {
    // SAFETY: the user named this library in order to have its code run.
    unsafe { Library::new(path) }
        .map_err(|error| Error::Failed(format!("cannot load {}: {error}", path.display())))
}

pub struct IsaL {
    generate_matrix: GenerateMatrix,
    invert_matrix: InvertMatrix,
    init_tables: InitTables,
    encode: Encode,
    raid6: Raid6,
    check_raid6: Raid6,
    _library: Library,
}

impl IsaL {
    /// With no tier, ISA-L picks its best path. With one, it is held to the matching path, without GFNI.
    pub fn new(path: &Path, tier: Option<Isa>) -> Result<Self, Error> {
        let suffix = match tier {
            None => "",
            Some(Isa::Avx512) => "_avx512",
            Some(Isa::Avx2) => "_avx2",
            Some(Isa::Sse2) => "_sse",
            Some(Isa::Neon | Isa::NeonEor3) => "_neon",
            Some(Isa::Portable) => "_base",
        };
        let library = load(path)?;
        // SAFETY: the types are those of ISA-L's headers, and the library is kept beside them.
        unsafe {
            Ok(Self {
                generate_matrix: function(&library, "gf_gen_cauchy1_matrix")?,
                invert_matrix: function(&library, "gf_invert_matrix")?,
                init_tables: function(
                    &library,
                    if tier.is_some() {
                        "ec_init_tables_base"
                    } else {
                        "ec_init_tables"
                    },
                )?,
                encode: function(&library, &format!("ec_encode_data{suffix}"))?,
                raid6: function(&library, &format!("pq_gen{suffix}"))?,
                check_raid6: function(&library, "pq_check_base")?,
                _library: library,
            })
        }
    }

    /// An encoder, and a decoder for the loss of the first `lost` strips.
    pub fn coders(
        &self,
        k: usize,
        m: usize,
        lost: usize,
        data_bytes: usize,
    ) -> Result<[Entrant<'_>; 2], Error> {
        let mut generator = vec![0; (k + m) * k];
        let mut inverse = vec![0; k * k];
        // SAFETY: each matrix has the size that the call is told.
        let singular = unsafe {
            (self.generate_matrix)(generator.as_mut_ptr(), (k + m) as c_int, k as c_int);
            let mut survivors = generator[lost * k..][..k * k].to_vec();
            (self.invert_matrix)(survivors.as_mut_ptr(), inverse.as_mut_ptr(), k as c_int)
        };
        ensure_right(singular == 0, "ISA-L")?;
        Ok([&generator[k * k..], &inverse[..lost * k]]
            .map(|matrix| self.multiplier(matrix, k, data_bytes)))
    }

    fn multiplier(&self, matrix: &[u8], k: usize, data_bytes: usize) -> Entrant<'_> {
        let row_count = matrix.len() / k;
        let mut tables = vec![0; matrix.len() * TABLE_BYTES_PER_COEFFICIENT];
        // SAFETY: the tables have the size that ISA-L documents.
        unsafe {
            (self.init_tables)(
                k as c_int,
                row_count as c_int,
                matrix.as_ptr(),
                tables.as_mut_ptr(),
            )
        };
        Entrant::new("ISA-L", data_bytes, move |sources, targets| {
            let (strips, bytes) = pointers(&sources[..k], &mut targets[..row_count]);
            // SAFETY: every strip is at least `bytes` long, and only the targets are written.
            unsafe {
                (self.encode)(
                    bytes,
                    k as c_int,
                    row_count as c_int,
                    tables.as_ptr(),
                    strips.as_ptr().cast(),
                    strips[k..].as_ptr(),
                )
            };
            Ok(())
        })
    }

    /// The RAID-6 encoder, checked on the first stripe; or nothing, if it cannot take these stripes.
    pub fn raid6(
        &self,
        stripes: &mut [Stripe],
        data_bytes: usize,
    ) -> Result<Option<Entrant<'_>>, Error> {
        let (sources, targets) = &mut stripes[0];
        let count = sources.len() + targets.len();
        let (strips, bytes) = pointers(sources, targets);
        if targets.len() != 2
            || count < 4
            || strips
                .iter()
                .any(|strip| !strip.addr().is_multiple_of(RAID6_ALIGNMENT))
        {
            return Ok(None);
        }
        // SAFETY: every strip is aligned and at least `bytes` long, and only the last two are written.
        let right = unsafe {
            [self.raid6, self.check_raid6]
                .iter()
                .all(|call| call(count as c_int, bytes, strips.as_ptr()) == 0)
        };
        ensure_right(right, "ISA-L's pq_gen")?;
        Ok(Some(Entrant::new(
            "ISA-L pq_gen",
            data_bytes,
            move |sources, targets| {
                let (strips, bytes) = pointers(sources, targets);
                // SAFETY: as above, since the stripes of a pool are all alike.
                unsafe { (self.raid6)(count as c_int, bytes, strips.as_ptr()) };
                Ok(())
            },
        )))
    }
}

/// The strips as C takes them, sources first, and the length of the shortest.
pub fn pointers(
    sources: &[&[u8]],
    targets: &mut [&mut [u8]],
) -> (SmallVec<[*mut u8; USUAL_STRIPS]>, c_int) {
    let sources = sources
        .iter()
        .map(|strip| (strip.as_ptr().cast_mut(), strip.len()));
    let targets = targets
        .iter_mut()
        .map(|strip| (strip.as_mut_ptr(), strip.len()));
    let (mut strips, mut bytes) = (SmallVec::new(), c_int::MAX as usize);
    for (strip, length) in sources.chain(targets) {
        strips.push(strip);
        bytes = bytes.min(length);
    }
    (strips, bytes as c_int)
}
