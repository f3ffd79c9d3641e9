// Rivals times the system's libzstd or liblz4 by thread CPU time, which their own
// benchmarks cannot. The program above compiles and runs it.
//
// Usage: rivals zstd|lz4 LEVEL BLOCK_SIZE... <DATA
// It prints the size, and the nanoseconds to encode and to decode, of each block.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

// These are stable, and declaring them saves installing the headers.
void *ZSTD_createCCtx(void), *ZSTD_createDCtx(void);
size_t ZSTD_compressCCtx(void *, void *, size_t, const void *, size_t, int);
size_t ZSTD_decompressDCtx(void *, void *, size_t, const void *, size_t);
int LZ4_sizeofStateHC(void);
int LZ4_compress_HC_extStateHC(void *, const char *, char *, int, int, int);
int LZ4_decompress_safe(const char *, char *, int, int);

static long long now(void) {
	struct timespec t;
	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
	return t.tv_sec * 1000000000LL + t.tv_nsec;
}

int main(int argc, char **argv) {
	if (argc < 3)
		return 2;
	int zstd = strcmp(argv[1], "zstd") == 0, level = atoi(argv[2]);
	void *encoder = zstd ? ZSTD_createCCtx() : malloc(LZ4_sizeofStateHC()), *decoder = ZSTD_createDCtx();
	size_t most = 0;
	for (int i = 3; i < argc; i++)
		if ((size_t)atol(argv[i]) > most)
			most = atol(argv[i]);
	size_t room = 2 * most + 1024;
	char *data = malloc(room), *block = malloc(room), *back = malloc(room);
	if (!encoder || !decoder || !data || !block || !back)
		return 1;

	for (int i = 3; i < argc; i++) {
		size_t size = atol(argv[i]), encoded = 0, decoded = 0;
		if (fread(data, 1, size, stdin) != size)
			return 1;
		long long encoding = 0, decoding = 0;
		// The first block goes through twice, so that no page is first touched on the clock.
		for (int pass = i > 3; pass < 2; pass++) {
			long long start = now();
			encoded = zstd ? ZSTD_compressCCtx(encoder, block, room, data, size, level)
			               : (size_t)LZ4_compress_HC_extStateHC(encoder, data, block, size, room, level);
			encoding = now() - start;
			if (encoded == 0 || encoded > room)
				return 1;
			start = now();
			decoded = zstd ? ZSTD_decompressDCtx(decoder, back, size, block, encoded)
			               : (size_t)LZ4_decompress_safe(block, back, encoded, size);
			decoding = now() - start;
		}
		if (decoded != size || memcmp(back, data, size) != 0)
			return 1;
		printf("%zu %lld %lld\n", encoded, encoding, decoding);
	}
	return 0;
}
