package policy

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/biscuit-auth/biscuit-go/v2"
	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"google.golang.org/protobuf/proto"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
)

const blockVersion = 3

var wire = proto.UnmarshalOptions{DiscardUnknown: true, RecursionLimit: maxProtoDepth}

// open checks a token's form and signatures, and screens its Datalog.
func open(raw []byte, keys []rootKey) (*token, *Refusal) {
	var container pb.Biscuit
	if err := wire.Unmarshal(raw, &container); err != nil {
		return nil, refuse(ErrUnauthenticated, "the token is not a Biscuit")
	}
	blocks, err := screenContainer(&container)
	if err != nil {
		return nil, refuse(ErrUnauthenticated, "%v", err)
	}
	root, refusal := verifySignatures(raw, &container, keys)
	if refusal != nil {
		return nil, refusal
	}
	t, err := readToken(blocks)
	if err != nil {
		return nil, refuse(ErrUnauthenticated, "%v", err)
	}
	t.raw, t.root = string(raw), root
	return t, nil
}

// screenContainer refuses what the library would panic on, be slow over or misread.
func screenContainer(c *pb.Biscuit) ([]*pb.Block, error) {
	if len(c.GetBlocks()) > maxAppendedBlocks {
		return nil, fmt.Errorf("the token has %d appended blocks, and the limit is %d", len(c.GetBlocks()), maxAppendedBlocks)
	}
	if len(c.GetProof().GetNextSecret()) != ed25519.SeedSize && len(c.GetProof().GetFinalSignature()) != ed25519.SignatureSize {
		return nil, errors.New("the token's proof has the wrong length")
	}
	blocks := make([]*pb.Block, 1+len(c.GetBlocks()))
	for i, signed := range append([]*pb.SignedBlock{c.GetAuthority()}, c.GetBlocks()...) {
		if i > 0 && len(signed.GetBlock()) > maxAppendedBytes {
			return nil, fmt.Errorf("block %d has %d bytes, and the limit is %d", i, len(signed.GetBlock()), maxAppendedBytes)
		}
		blocks[i] = new(pb.Block)
		switch err := wire.Unmarshal(signed.GetBlock(), blocks[i]); {
		case err != nil:
			return nil, fmt.Errorf("block %d is malformed", i)
		case blocks[i].GetVersion() != blockVersion:
			return nil, fmt.Errorf("block %d has version %d, and only version %d is read: compare with ===, and use no later feature", i, blocks[i].GetVersion(), blockVersion)
		case proto.Size(blocks[i]) != len(signed.GetBlock()): // Dropping a field could turn `reject if` into `check if`.
			return nil, fmt.Errorf("block %d has fields that version %d lacks", i, blockVersion)
		case i > 0 && len(blocks[i].GetSymbols()) > maxAppendedSymbols:
			return nil, fmt.Errorf("block %d has %d symbols, and the limit is %d", i, len(blocks[i].GetSymbols()), maxAppendedSymbols)
		}
	}
	return blocks, nil
}

func verifySignatures(raw []byte, c *pb.Biscuit, keys []rootKey) (rootKey, *Refusal) {
	hinted := c.RootKeyId != nil
	keys = slices.DeleteFunc(slices.Clone(keys), func(k rootKey) bool { return hinted && k.id != c.GetRootKeyId() })
	ours := hinted && len(keys) > 0
	// The library reads symbols in quadratic time, before it checks anything.
	if a := c.GetAuthority(); len(a.GetBlock()) > maxUncheckedBytes {
		const ed25519Algorithm = "\x00\x00\x00\x00"
		signed := slices.Concat(a.GetBlock(), []byte(ed25519Algorithm), a.GetNextKey().GetKey())
		keys = slices.DeleteFunc(keys, func(k rootKey) bool { return !ed25519.Verify(k.public[:], signed, a.GetSignature()) })
	}
	if len(keys) > 0 {
		parsed, err := biscuit.Unmarshal(raw)
		if err != nil {
			return rootKey{}, refuse(ErrUnauthenticated, "the token is malformed: %.120s", err)
		}
		for _, k := range keys {
			_, err := parsed.Authorizer(k.public[:])
			if err == nil {
				return k, nil
			}
			ours = ours || !errors.Is(err, biscuit.ErrInvalidSignature) // The fault lies past the root's signature.
		}
	}
	if ours {
		return rootKey{}, refuse(ErrUnauthenticated, "the token's signature is wrong")
	}
	return rootKey{}, refuse(ErrUnknownKey, "no key of this mesh's hub signed the token")
}

// appendedOps neither allocate nor run a pattern that the holder wrote.
var appendedOps = []biscuit.BinaryOp{
	biscuit.BinaryLessThan, biscuit.BinaryLessOrEqual, biscuit.BinaryGreaterThan, biscuit.BinaryGreaterOrEqual, biscuit.BinaryEqual,
	biscuit.BinaryContains, biscuit.BinaryPrefix, biscuit.BinarySuffix, biscuit.BinaryAnd, biscuit.BinaryOr,
}

// screenAppended admits checks on time and service. There is one fact of each,
// so such a check costs no more than its length.
func screenAppended(statements []logic.Statement) error {
	for _, s := range statements {
		if s.Kind != logic.Check || !s.ReadsOnly(factTime, factService) {
			return errors.New("it may hold only checks on time and service")
		}
		for _, q := range s.Queries() {
			for _, op := range slices.Concat(q.Expressions...) {
				if binary, ok := op.(biscuit.BinaryOp); ok && !slices.Contains(appendedOps, binary) {
					return errors.New("it may not use arithmetic, matches, union or intersection")
				}
			}
		}
	}
	return nil
}
