"""Tiny configs with the keys of the published ones, which `transformers` would save otherwise."""

from typing import Any

WRAPPERS = ("gemma3", "mistral3", "qwen3_5", "gemma4")
TEXT = {
    "vocab_size": 283,
    "bos_token_id": 1,
    "eos_token_id": 0,
    "pad_token_id": 0,
    "hidden_size": 12,
    "intermediate_size": 20,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 256,
}
GRANITE = TEXT | {
    "hidden_size": 24,
    "attention_multiplier": 0.2,
    "embedding_multiplier": 3,
    "logits_scaling": 4,
    "residual_multiplier": 0.263,
    "rope_scaling": None,
    "rope_theta": 500,
    "tie_word_embeddings": True,
}
VISION = {
    "hidden_size": 8,
    "intermediate_size": 4,
    "num_hidden_layers": 1,
    "num_attention_heads": 1,
}
IMAGE = {"image_size": 4, "patch_size": 2}
SLIDING, FULL, LINEAR = "sliding_attention", "full_attention", "linear_attention"

CONFIGS: dict[str, dict[str, Any]] = {
    "granite": GRANITE | {"mlp_bias": False},
    "granitemoehybrid": GRANITE
    | {
        "init_method": "mup",
        "layer_types": ["attention"] * 2,
        "mamba_d_head": 16,
        "mamba_n_heads": 3,
        "normalization_function": "rmsnorm",
        "num_experts_per_tok": 0,
        "num_local_experts": 0,
        "position_embedding_type": "rope",
        "shared_intermediate_size": 14,
    },
    "granitemoe": GRANITE
    | {
        "intermediate_size": 7,
        "num_experts_per_tok": 3,
        "num_local_experts": 5,
        "router_aux_loss_coef": 0.0,
    },
    "qwen3_moe": TEXT
    | {
        "decoder_sparse_step": 1,
        "head_dim": 8,
        "mlp_only_layers": [],
        "moe_intermediate_size": 6,
        "norm_topk_prob": True,
        "num_experts": 5,
        "num_experts_per_tok": 2,
        "rope_theta": 500.0,
        "sliding_window": None,
        "use_sliding_window": False,
    },
    "gemma3": {
        "eos_token_id": [0],
        "mm_tokens_per_image": 4,
        "text_config": {key: value for key, value in TEXT.items() if "heads" not in key}
        | {
            "model_type": "gemma3_text",
            "hidden_size": 16,
            "head_dim": 4,
            "rope_scaling": {"factor": 8.0, "rope_type": "linear"},
            "sliding_window": 7,
            "sliding_window_pattern": 2,
        },
        "vision_config": VISION | IMAGE | {"vision_use_head": False},
    },
    "mistral3": {
        "text_config": TEXT
        | {
            "model_type": "ministral3",
            "head_dim": 8,
            "rope_parameters": {
                "beta_fast": 32.0,
                "beta_slow": 1.0,
                "factor": 4.0,
                "llama_4_scaling_beta": 0.1,
                "mscale": 1.0,
                "mscale_all_dim": 1.0,
                "original_max_position_embeddings": 64,
                "rope_theta": 50.0,
                "rope_type": "yarn",
                "type": "yarn",
            },
            "sliding_window": None,
            "tie_word_embeddings": True,
        },
        "vision_config": VISION | IMAGE | {"model_type": "pixtral", "head_dim": 8},
    },
    "lfm2": {key: value for key, value in TEXT.items() if key != "intermediate_size"}
    | {
        "hidden_size": 24,
        "num_hidden_layers": 3,
        "block_auto_adjust_ff_dim": True,
        "block_ff_dim": 26,
        "block_ffn_dim_multiplier": 1.0,
        "block_multiple_of": 5,
        "block_use_swiglu": True,
        "conv_L_cache": 3,
        "conv_bias": False,
        "conv_dim": 24,
        "full_attn_idxs": [1],
        "norm_eps": 1e-5,
        "num_heads": 4,
        "rope_theta": 500.0,
        "use_pos_enc": True,
    },
    "qwen3_5": {
        "tie_word_embeddings": True,
        "text_config": TEXT
        | {
            "model_type": "qwen3_5_text",
            "num_hidden_layers": 3,
            "attn_output_gate": True,
            "full_attention_interval": 2,
            "head_dim": 24,
            "layer_types": [LINEAR, FULL, LINEAR],
            "linear_conv_kernel_dim": 4,
            "linear_key_head_dim": 5,
            "linear_num_key_heads": 2,
            "linear_num_value_heads": 6,
            "linear_value_head_dim": 5,
            "mamba_ssm_dtype": "float32",
            "mlp_only_layers": [],
            "mtp_num_hidden_layers": 1,
            "rope_parameters": {
                "mrope_interleaved": True,
                "mrope_section": [1, 1, 1],
                "partial_rotary_factor": 0.25,
                "rope_theta": 500,
                "rope_type": "default",
            },
            "tie_word_embeddings": True,
        },
        "vision_config": {
            "depth": 1,
            "hidden_size": 8,
            "intermediate_size": 4,
            "num_heads": 1,
            "num_position_embeddings": 4,
            "out_hidden_size": 12,
            "patch_size": 2,
        },
    },
    "gemma4": {
        "tie_word_embeddings": True,
        "audio_config": None,
        "text_config": TEXT
        | {
            "model_type": "gemma4_text",
            "num_hidden_layers": 4,
            "num_key_value_heads": 1,
            "attention_k_eq_v": False,
            "enable_moe_block": False,
            "final_logit_softcapping": 3.0,
            "global_head_dim": 16,
            "head_dim": 6,
            "hidden_size_per_layer_input": 5,
            "layer_types": [SLIDING, FULL, SLIDING, FULL],
            "num_global_key_value_heads": None,
            "num_kv_shared_layers": 2,
            "rope_parameters": {
                FULL: {
                    "partial_rotary_factor": 0.25,
                    "rope_theta": 500.0,
                    "rope_type": "proportional",
                },
                SLIDING: {"rope_theta": 50.0, "rope_type": "default"},
            },
            "sliding_window": 7,
            "use_bidirectional_attention": None,
            "use_double_wide_mlp": True,
            "vocab_size_per_layer_input": 283,
        },
        "vision_config": VISION
        | {
            "head_dim": 8,
            "num_key_value_heads": 1,
            "patch_size": 2,
            "position_embedding_size": 4,
            "use_clipped_linears": True,
        },
    },
}


def published_config(family: str) -> dict[str, Any]:
    """Empty for the families whose saved config is as the published one."""
    return {"model_type": family} | CONFIGS[family] if family in CONFIGS else {}
