// klauspost/reedsolomon as a contestant. ../contestant.ts describes the lines that it reads and writes.
package main

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"time"

	"github.com/klauspost/reedsolomon"
)

type work struct {
	code   reedsolomon.Encoder
	shards [][]byte
	data   int
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

func setUp(data, parity, size, gap int) work {
	options := []reedsolomon.Option{reedsolomon.WithMaxGoroutines(1)}
	if slices.Contains(os.Args, "cores") {
		options = []reedsolomon.Option{reedsolomon.WithAutoGoroutines(size)}
	}
	if slices.Contains(os.Args, "avx2") {
		options = append(options, reedsolomon.WithAVX512(false), reedsolomon.WithGFNI(false), reedsolomon.WithAVXGFNI(false))
	}
	code, err := reedsolomon.New(data, parity, options...)
	must(err)
	shards := reedsolomon.AllocAligned(data+parity, size+gap)
	for i := range shards {
		shards[i] = shards[i][:size]
	}
	state := uint32(1)
	for _, shard := range shards[:data] {
		for at := 0; at < size; at += 4 {
			state = state*1664525 + 1013904223
			binary.LittleEndian.PutUint32(shard[at:], state)
		}
	}
	return work{code, shards, data}
}

func (w work) lost() (indices []int) {
	for i := range len(w.shards) - w.data {
		indices = append(indices, 2*i)
	}
	return indices
}

func (w work) encode() { must(w.code.Encode(w.shards)) }

func (w work) reconstruct(lost []int) {
	for _, index := range lost {
		w.shards[index] = w.shards[index][:0]
	}
	must(w.code.ReconstructData(w.shards))
}

func checksum(shards [][]byte) (sum uint32) {
	for _, shard := range shards {
		sum = crc32.Update(sum, crc32.IEEETable, shard)
	}
	return sum
}

func medianMs(turnMs int, call func()) float64 {
	var samples []time.Duration
	for end := time.Now().Add(time.Duration(turnMs) * time.Millisecond); len(samples) == 0 || time.Now().Before(end); {
		start := time.Now()
		call()
		samples = append(samples, time.Since(start))
	}
	slices.Sort(samples)
	return samples[len(samples)/2].Seconds() * 1000
}

func main() {
	if !slices.Contains(os.Args, "cores") {
		runtime.GOMAXPROCS(1)
	}
	info, _ := debug.ReadBuildInfo()
	named := func(module *debug.Module) bool { return module.Path == "github.com/klauspost/reedsolomon" }
	fmt.Println(info.Deps[slices.IndexFunc(info.Deps, named)].Version, "with", runtime.Version())
	var w work
	var lost []int
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var command string
		var a, b, c, d int
		fmt.Sscan(lines.Text(), &command, &a, &b, &c, &d)
		switch command {
		case "setup":
			w = setUp(a, b, c, d)
			debug.FreeOSMemory()
			w.encode()
			lost = w.lost()
			for _, index := range lost {
				clear(w.shards[index])
			}
			w.reconstruct(lost)
			fmt.Println(checksum(w.shards[:a]), checksum(w.shards[a:]))
		case "encode":
			fmt.Println(medianMs(a, w.encode))
		case "reconstruct":
			fmt.Println(medianMs(a, func() { w.reconstruct(lost) }))
		}
	}
}
