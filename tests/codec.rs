use twillfs::codec::{Code, Codec, Family};

#[test]
fn every_family_recovers_its_first_strips() {
    for &family in Family::ALL {
        for k in [1, 2, 3, 5, 12, 32] {
            let m = family.fixed_parity_count().unwrap_or(4);
            let codec = Codec::new(Code::new(family, k, m).unwrap()).unwrap();
            let strip_bytes = 2 * codec.code().cell_bytes();
            let mut stripe = vec![0; (k + m) * strip_bytes];
            fastrand::fill(&mut stripe);
            let (data, parity) = stripe.split_at_mut(k * strip_bytes);
            let data: Vec<_> = data.chunks(strip_bytes).collect();
            codec
                .encode(
                    &data,
                    &mut parity.chunks_mut(strip_bytes).collect::<Vec<_>>(),
                )
                .unwrap();

            let (lost, left) = stripe.split_at(m * strip_bytes);
            let decoder = codec.decoder(((1 << k) - 1) << m, (1 << m) - 1).unwrap();
            let mut found = vec![0; lost.len()];
            let left: Vec<_> = left.chunks(strip_bytes).collect();
            decoder
                .decode(
                    &left,
                    &mut found.chunks_mut(strip_bytes).collect::<Vec<_>>(),
                )
                .unwrap();
            assert!(found == lost, "{family} {k}+{m}");
        }
    }
}
