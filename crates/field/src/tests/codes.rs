//! Reed-Solomon and matrices, on the chosen level.

use super::{Random, reference, slices, slices_mut};
use crate::{Error, Matrix, ReedSolomon};

fn codeword(random: &mut Random, code: &ReedSolomon, length: usize) -> Vec<Vec<u8>> {
    let mut shards: Vec<_> = (0..code.data_shards() + code.parity_shards()).map(|_| random.bytes(length)).collect();
    let (data, parity) = shards.split_at_mut(code.data_shards());
    code.encode(&slices(data), &mut slices_mut(parity));
    shards
}

fn assert_decodes(code: &ReedSolomon, shards: &[Vec<u8>], sources: &[usize], targets: &[usize]) {
    let mut rebuilt = vec![vec![0xAA; shards[0].len()]; targets.len()];
    let inputs: Vec<&[u8]> = sources.iter().map(|&index| &shards[index][..]).collect();
    code.decoder(sources, targets).unwrap().apply(&inputs, &mut slices_mut(&mut rebuilt));
    assert!(targets.iter().zip(&rebuilt).all(|(&index, shard)| shards[index] == *shard), "{sources:?} → {targets:?}");
}

#[test]
fn default_parity_equals_that_of_reed_solomon_erasure() {
    let mut random = Random::new();
    let small = (1..=12).flat_map(|data| (1..=6).map(move |parity| (data, parity)));
    for (data, parity) in small.chain([(17, 3), (1, 255), (100, 30), (255, 1)]) {
        let shards = codeword(&mut random, &ReedSolomon::new(data, parity, None).unwrap(), 197);
        let peer = reed_solomon_erasure::galois_8::ReedSolomon::new(data, parity).unwrap();
        assert!(peer.verify(&shards).unwrap(), "{data}+{parity}");
    }
}

#[test]
fn a_codeword_is_a_polynomial_at_the_points() {
    let mut random = Random::new();
    let (points, polynomial) = (random.shuffled(0..=255), random.bytes(9));
    let value = |&x: &u8| vec![polynomial.iter().fold(0, |sum, c| reference::byte_product(sum, x) ^ c)];
    let shards: Vec<Vec<u8>> = points.iter().map(value).collect();
    let code = ReedSolomon::new(9, 247, Some(&points)).unwrap();
    assert!(code.encoder().gives(&slices(&shards[..9]), &slices(&shards[9..])));
}

#[test]
fn every_loss_of_up_to_k_shards_decodes_for_default_and_random_points() {
    let mut random = Random::new();
    let small = (1..=9).flat_map(|shards| (0..shards).map(move |parity| (shards, parity)));
    for (n, parity) in small.chain([(14, 4), (20, 3)]) {
        for points in [None, Some(&random.shuffled(0..=255)[..n])] {
            let code = ReedSolomon::new(n - parity, parity, points).unwrap();
            let shards = codeword(&mut random, &code, 133);
            for lost in (0..1u32 << n).filter(|lost| lost.count_ones() as usize <= parity) {
                let (targets, kept): (Vec<usize>, Vec<usize>) = (0..n).partition(|index| lost >> index & 1 == 1);
                assert_decodes(&code, &shards, &kept[..n - parity], &targets);
            }
        }
    }
}

#[test]
fn any_m_shards_of_a_large_code_give_all_in_any_order() {
    let mut random = Random::new();
    for data in [1, 2, 77, 128, 255, 256] {
        let code = ReedSolomon::new(data, 256 - data, Some(&random.shuffled(0..=255))).unwrap();
        let shards = codeword(&mut random, &code, 65);
        assert_decodes(&code, &shards, &random.shuffled(0..256)[..data], &random.shuffled(0..256));
    }
}

#[test]
fn one_wrong_bit_anywhere_is_noticed() {
    let mut random = Random::new();
    let code = ReedSolomon::new(3, 2, None).unwrap();
    let mut shards = codeword(&mut random, &code, 8200);
    let holds = |shards: &[Vec<u8>]| code.encoder().gives(&slices(&shards[..3]), &slices(&shards[3..]));
    assert!(holds(&shards));
    for index in 0..5 {
        for at in [0, 4095, 4096, 8191, 8192, 8199] {
            shards[index][at] ^= 1;
            assert!(!holds(&shards), "shard {index}, byte {at}");
            shards[index][at] ^= 1;
        }
    }
}

#[test]
fn errors_carry_the_offending_numbers() {
    let refusal = |data, parity, points| ReedSolomon::new(data, parity, points).unwrap_err();
    assert_eq!(refusal(0, 1, None), Error::Shape { data: 0, parity: 1 });
    assert_eq!(refusal(200, 57, None), Error::Shape { data: 200, parity: 57 });
    assert_eq!(refusal(2, usize::MAX, None), Error::Shape { data: 2, parity: usize::MAX });
    assert_eq!(refusal(2, 1, Some(&[1, 2])), Error::PointCount { given: 2, needed: 3 });
    assert_eq!(refusal(2, 1, Some(&[7, 2, 7])), Error::RepeatedPoint(7));
    let code = ReedSolomon::new(2, 1, None).unwrap();
    assert_eq!(code.decoder(&[0], &[1]).unwrap_err(), Error::SourceCount { given: 1, needed: 2 });
    assert_eq!(code.decoder(&[2, 2], &[1]).unwrap_err(), Error::RepeatedSource(2));
    assert_eq!(code.decoder(&[0, 1], &[3]).unwrap_err(), Error::NoSuchShard { index: 3, shards: 3 });
}

#[test]
fn the_inverse_of_an_encoder_is_the_decoder() {
    let code = ReedSolomon::new(4, 4, Some(&[9, 200, 0, 31, 1, 77, 255, 6])).unwrap();
    let (data, others) = ([0, 1, 2, 3], [6, 2, 0, 5]);
    let inverse = code.decoder(&data, &others).unwrap().invert().unwrap();
    assert_eq!(inverse.coefficients(), code.decoder(&others, &data).unwrap().coefficients());
    assert!(Matrix::new(2, 2, &[1, 2, 2, 4]).invert().is_none());
    assert!(Matrix::new(1, 2, &[1, 2]).invert().is_none());
}

#[test]
#[should_panic(expected = "unequal length")]
fn a_short_input_never_reaches_the_kernel() {
    Matrix::new(1, 2, &[1, 2]).apply(&[&[0; 128], &[0; 127]], &mut [&mut [0; 128]]);
}
